//! Network in, trees out.
//!
//! Internal to treecast: this API may change in any release.
