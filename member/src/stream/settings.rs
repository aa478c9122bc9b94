//! The part of a host's settings that its streams need.

use std::time::Duration;

use treecast_swarm::Peer;

use crate::api::Config;

/// [`Config`] explains each field.
pub struct Settings {
    pub me: Peer,
    pub name: String,
    pub relay: bool,
    pub max_children: usize,
    pub keep: Duration,
    pub source_patience: Duration,
}

impl Settings {
    pub fn new(me: Peer, config: &Config) -> Self {
        Self {
            me,
            name: config.name.clone(),
            relay: config.relay,
            max_children: config.max_children as usize,
            keep: config.keep,
            source_patience: config.source_patience,
        }
    }
}
