//! The newest file of each name that the host has begun to deliver.
//!
//! When a file's source leaves or aborts, an older file of that name may be the newest that is still announced. Handing
//! that out would take a subscriber back.

use std::collections::BTreeMap;

use treecast_proto::Announcement;

use crate::tuning::MAX_DELIVERED_NAMES;

#[derive(Default)]
pub struct Delivered {
    /// By [`Announcement::age_order`].
    newest: BTreeMap<String, (u64, u64)>,
}

impl Delivered {
    /// With too many names, the one whose file is oldest is forgotten. What is older still has long expired.
    pub fn note(&mut self, session: &Announcement) {
        if session.live || self.has_newer_than(session) {
            return;
        }
        self.newest.insert(session.name.clone(), session.age_order());
        if self.newest.len() > MAX_DELIVERED_NAMES
            && let Some((oldest, _)) = self.newest.iter().min_by_key(|(_, age)| **age)
        {
            self.newest.remove(&oldest.clone());
        }
    }

    /// Never for a live stream, whose receivers want whatever is on now.
    pub fn has_newer_than(&self, session: &Announcement) -> bool {
        !session.live && self.newest.get(&session.name).is_some_and(|&newest| newest > session.age_order())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{SESSION, file_announcement};

    #[test]
    fn with_too_many_names_the_oldest_file_is_forgotten() {
        let file =
            |name: u64, started_ms| Announcement { name: name.to_string(), ..file_announcement(SESSION, started_ms) };
        let mut delivered = Delivered::default();
        (0..=MAX_DELIVERED_NAMES as u64).for_each(|name| delivered.note(&file(name, name + 1)));
        assert!(!delivered.has_newer_than(&file(0, 0)));
        assert!(delivered.has_newer_than(&file(1, 0)));
    }
}
