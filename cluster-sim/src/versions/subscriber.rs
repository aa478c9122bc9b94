//! The part of `recv --follow`: choosing the next version of one name.

use std::collections::BTreeSet;

use treecast_catalog::{ContentId, Life, Position, Version, successors};

pub struct Subscriber {
    pub name: String,
    /// What it has asked its catalog for.
    pub sought: Option<ContentId>,
    /// Content that has not been found.
    lost: BTreeSet<ContentId>,
}

impl Subscriber {
    pub fn new(name: String) -> Self {
        Self { name, sought: None, lost: BTreeSet::new() }
    }

    /// It passes over a version whose publisher failed before it was durable, if a durable one will do.
    pub fn choose<'a>(&self, history: &'a [Version], installed: Position) -> Option<&'a Version> {
        let has_durable = successors(history, installed).any(|version| version.life == Life::Durable);
        let is_lost = |version: &Version| version.life == Life::Pending && self.lost.contains(&version.record.content);
        successors(history, installed).find(|version| !(has_durable && is_lost(version)))
    }

    pub fn on_unavailable(&mut self, content: ContentId) {
        if self.sought == Some(content) {
            self.lost.insert(content);
        }
    }
}
