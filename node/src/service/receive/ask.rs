//! What a receiver asks for, and which version or stream of the name answers that.

use tonic::Status;
use treecast_catalog::{Kind, Ledger, Life, Position, Version, VersionId, successors};
use treecast_member::Resume;
use treecast_proto::{
    Announcement, check_name,
    id::{Seq, SessionId},
    receive_request::Subscribe,
};

use crate::TrustedKey;

pub struct Ask {
    pub name: String,
    /// The client's own number, which is the same in a call that resumes this one.
    pub token: Option<u64>,
    pub next: bool,
    pub again: bool,
    pub resume: Option<Resume>,
    pub offers_file: bool,
    pub takes_folders: bool,
    /// Only a later version will do.
    pub after: Position,
    /// The session or version that the receiver has in place.
    pub had: Option<VersionId>,
    pub trusted_keys: Vec<TrustedKey>,
}

impl Ask {
    pub fn from_wire(wire: Subscribe) -> Result<Self, Status> {
        check_name(&wire.name).map_err(Status::invalid_argument)?;
        let trusted_keys: Option<_> = wire.trusted_keys.iter().map(|key| TrustedKey::from_bytes(key)).collect();
        let resume = |session| Resume { session, seq: Seq(wire.resume_seq), live: wire.resume_live };
        Ok(Self {
            token: (wire.receiver != 0).then_some(wire.receiver),
            next: wire.next,
            again: wire.again,
            resume: SessionId::from_wire(wire.resume).map(resume),
            offers_file: wire.offers_file,
            takes_folders: wire.takes_folders,
            after: Position { sequence: wire.after_sequence, id: VersionId(wire.after_id) },
            had: (wire.had != 0).then_some(VersionId(wire.had)),
            trusted_keys: trusted_keys.ok_or_else(|| Status::invalid_argument("a trusted key has 32 bytes"))?,
            name: wire.name,
        })
    }

    pub fn trusts(&self, version: &Version) -> bool {
        self.trusted_keys.is_empty() || TrustedKey::any_signed(&self.trusted_keys, &version.record)
    }

    /// The name and the number in `NAME@NUMBER`, if that name has versions and the whole has none.
    pub fn numbered(&self, ledger: &Ledger) -> Option<(&str, u64)> {
        let (name, number) = self.name.rsplit_once('@')?;
        let number = number.parse().ok().filter(|_| number.bytes().all(|byte| byte.is_ascii_digit()))?;
        let is_published = ledger.history(name).iter().any(Version::is_published);
        (is_published && ledger.history(&self.name).is_empty()).then_some((name, number))
    }

    /// The latest version that can be had and that the receiver would take. `is_lost` rules some out.
    pub fn latest<'a>(&self, history: &'a [Version], is_lost: impl Fn(&Version) -> bool) -> Option<&'a Version> {
        let mut later = successors(history, self.after).take_while(|version| Some(version.id()) != self.had);
        later.find(|version| version.has_content() && self.trusts(version) && !is_lost(version))
    }
}

/// The version with this number.
pub fn find_numbered<'a>(ask: &Ask, history: &'a [Version], name: &str, number: u64) -> Result<&'a Version, String> {
    let mut kept = history.iter().filter(|version| version.has_content());
    match kept.clone().find(|version| version.number == number) {
        Some(version) if ask.trusts(version) => Ok(version),
        Some(_) => Err(format!("version {number} of {name:?} is not signed by a trusted key")),
        None => Err(match (kept.next(), kept.next_back()) {
            (Some(first), Some(last)) => {
                format!("{name:?} has no version {number}; those from {} to {} are kept", first.number, last.number)
            }
            (Some(only), None) => format!("{name:?} has no version {number}; only {} is kept", only.number),
            _ => format!("{name:?} has been deleted"),
        }),
    }
}

/// Whether a later version has replaced a sent file. Its stream may well be announced still.
pub fn is_outdated(file: &Announcement, history: &[Version]) -> bool {
    let replaces = |version: &Version| version.life != Life::Pending || version.record.kind == Kind::Deletion;
    match history.iter().position(|version| version.id().0 == file.session) {
        Some(index) => history[index + 1..].iter().any(|later| file.finished || replaces(later)),
        // A file becomes a version before it finishes, so only a later one can have taken this out of the history.
        None => file.finished && !history.is_empty(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use treecast_catalog::{Keepers, Record};
    use treecast_proto::VersionRecord;

    use super::*;

    const SENT: Life = Life::Sent { until: Duration::MAX };
    const EXPIRED: Life = Life::Expired { until: Duration::MAX };

    fn history(lives: &[Life]) -> Vec<Version> {
        let version = |(&life, number)| {
            let digest = vec![0; 32].into();
            let wire = VersionRecord { name: "app".into(), sequence: number, id: number, digest, ..Default::default() };
            Version { record: Record::from_wire(wire).unwrap(), number, life, keepers: Keepers::default() }
        };
        lives.iter().zip(1..).map(version).collect()
    }

    fn latest(ask: Subscribe, history: &[Version]) -> Option<u64> {
        let ask = Ask::from_wire(Subscribe { name: "app".into(), ..ask }).unwrap();
        ask.latest(history, |_| false).map(|version| version.number)
    }

    #[test]
    fn a_subscriber_does_not_go_back_when_its_version_has_expired_but_a_new_one_takes_what_is_left() {
        let history = history(&[Life::Durable, EXPIRED]);
        assert_eq!(latest(Subscribe::default(), &history), Some(1));
        assert_eq!(latest(Subscribe { after_sequence: 2, after_id: 2, ..Subscribe::default() }, &history), None);
        assert_eq!(latest(Subscribe { had: 2, ..Subscribe::default() }, &history), None);
    }

    #[test]
    fn a_receiver_that_names_keys_takes_no_unsigned_version() {
        let trusted_keys = vec![vec![7; 32].into()];
        assert_eq!(latest(Subscribe { trusted_keys, ..Subscribe::default() }, &history(&[Life::Durable])), None);
    }

    #[test]
    fn a_send_that_still_runs_is_outdated_once_a_later_version_is_durable() {
        let running = Announcement { session: 1, ..Announcement::default() };
        assert!(!is_outdated(&running, &history(&[SENT])));
        assert!(is_outdated(&running, &history(&[SENT, Life::Durable])));
    }

    #[test]
    fn a_finished_send_that_has_left_the_history_is_outdated() {
        let finished = Announcement { session: 9, finished: true, ..Announcement::default() };
        assert!(is_outdated(&finished, &history(&[SENT])));
        assert!(!is_outdated(&Announcement { finished: false, ..finished }, &history(&[SENT])));
    }
}
