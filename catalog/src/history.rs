//! The versions of one name: how two hosts' lists merge, how versions are numbered, and which are kept.

use treecast_proto::mix;

use crate::{
    tuning::MAX_HISTORY,
    version::{Kind, Life, Position, Version},
};

/// Merges versions of the same name into a history, which is in the order of positions.
pub fn merge(history: &mut Vec<Version>, others: impl IntoIterator<Item = Version>) {
    for other in others {
        match history.binary_search_by_key(&other.record.position, |version| version.record.position) {
            Ok(index) => history[index].merge(other),
            Err(index) => history.insert(index, other),
        }
    }
    renumber(history);
    prune(history);
}

/// Two publishers that have not heard of each other take the same number. The later in the order moves up.
fn renumber(history: &mut [Version]) {
    let mut previous: u64 = 0;
    for version in history {
        let step = u64::from(version.record.kind != Kind::Deletion);
        version.number = version.number.max(previous.saturating_add(step));
        previous = version.number;
    }
}

/// A published version is dropped only for later ones that are safe. So a publisher that fails takes nothing with it.
/// Of the sends only the latest is kept. It may still be running, and receivers must be able to tell if it is outdated.
fn prune(history: &mut Vec<Version>) {
    let latest_published = history.iter().rfind(|version| version.is_published());
    let retain = latest_published.map_or(1, |version| version.record.retain);
    let mut durable = 0;
    let mut has_later_send = false;
    let mut kept = Vec::new();
    for version in history.drain(..).rev() {
        if !version.is_published() && has_later_send {
            continue;
        }
        let is_deletion = version.record.kind == Kind::Deletion;
        has_later_send |= !version.is_published();
        durable += u32::from(version.life == Life::Durable);
        kept.push(version);
        if is_deletion || durable == retain || kept.len() == MAX_HISTORY {
            break;
        }
    }
    history.extend(kept.into_iter().rev());
}

/// What a subscriber that has the version at `position` may move to, the latest first. So it never moves back.
pub fn successors(history: &[Version], position: Position) -> impl Iterator<Item = &Version> {
    history.iter().rev().take_while(move |version| version.record.position > position)
}

/// Zero for an empty history.
pub fn fingerprint(history: &[Version]) -> u64 {
    history.iter().map(Version::fingerprint).fold(0, mix)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::version::{ContentId, Keepers, Position, Record, VersionId};

    const SENT: Life = Life::Sent { until: Duration::MAX };

    fn version(sequence: u64, id: u64, number: u64, life: Life) -> Version {
        let record = Record {
            name: "app".into(),
            position: Position { sequence, id: VersionId(id) },
            kind: Kind::File,
            content: ContentId(id),
            digest: [0; 32],
            size: 0,
            datagrams: false,
            signature: None,
            rollback_of: None,
            publisher: "a".into(),
            published: Duration::ZERO,
            retain: 3,
        };
        Version { record, number, life, keepers: Keepers::default() }
    }

    fn merged(versions: impl IntoIterator<Item = Version>) -> Vec<Version> {
        let mut history = Vec::new();
        versions.into_iter().for_each(|version| merge(&mut history, [version]));
        history
    }

    fn ids_and_numbers(history: &[Version]) -> Vec<(u64, u64)> {
        history.iter().map(|version| (version.id().0, version.number)).collect()
    }

    #[test]
    fn two_publishers_of_one_number_both_keep_their_version_in_either_order() {
        let versions = [version(1, 70, 1, Life::Durable), version(1, 30, 1, Life::Durable)];
        assert_eq!(ids_and_numbers(&merged(versions.clone())), [(30, 1), (70, 2)]);
        assert_eq!(merged(versions.clone()), merged(versions.into_iter().rev()));
    }

    #[test]
    fn only_durable_versions_push_old_ones_out() {
        let durable = (1..=4).map(|n| version(n, n, n, Life::Durable));
        let pending = (5..=9).map(|n| version(n, n, n, Life::Pending));
        let history = merged(durable.chain(pending));
        assert_eq!(history.first().unwrap().number, 2);
        assert_eq!(history.len(), 8);
    }

    #[test]
    fn an_older_send_does_not_come_back_when_the_newer_has_expired() {
        let expired = version(2, 2, 2, Life::Expired { until: Duration::MAX });
        assert_eq!(ids_and_numbers(&merged([expired, version(1, 1, 1, SENT)])), [(2, 2)]);
    }

    #[test]
    fn a_deletion_ends_all_before_it_and_takes_no_number() {
        let mut deletion = version(2, 2, 1, Life::Pending);
        deletion.record.kind = Kind::Deletion;
        let history = merged([deletion, version(1, 1, 1, Life::Durable), version(3, 3, 2, Life::Durable)]);
        assert_eq!(ids_and_numbers(&history), [(2, 1), (3, 2)]);
    }
}
