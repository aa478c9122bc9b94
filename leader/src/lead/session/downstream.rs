//! Telling each cluster downstream which hosts to pull from.

use std::{collections::BTreeMap, time::Duration};

use super::repeater::{Recipient, Repeater};
use crate::{
    lead::{context::Outbox, directory::Directory},
    model::{ClusterId, EgressList, Outgoing},
    tuning::REPEAT_AFTER,
};

/// By lane, and by the cluster that each is for.
pub type EgressLists = BTreeMap<(u32, ClusterId), EgressList>;

#[derive(Default)]
pub struct Downstream {
    lists: EgressLists,
    repeaters: BTreeMap<(u32, ClusterId), Repeater<EgressList>>,
}

impl Downstream {
    pub fn set(&mut self, lists: EgressLists) {
        self.repeaters.retain(|key, _| lists.contains_key(key));
        self.lists = lists;
    }

    pub fn send_due(&mut self, now: Duration, directory: &Directory, out: &mut Outbox) {
        for (&(lane, cluster), list) in &self.lists {
            let Some(summary) = directory.get(cluster) else { continue };
            let repeater = self.repeaters.entry((lane, cluster)).or_default();
            if repeater.fire(now, list, Recipient::leader_of(summary), REPEAT_AFTER) {
                out.send(summary.leader, Outgoing::EgressList(list.clone()));
            }
        }
    }
}
