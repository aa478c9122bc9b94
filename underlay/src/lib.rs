//! The network model: routes, file formats, a generator, and inference from traces.
//!
//! Internal to treecast: this API may change in any release.
