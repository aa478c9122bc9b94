//! A host's record, which is all that it tells its cluster about itself, and what a source hears of those records.

use std::time::Duration;

use treecast_proto::{
    self as proto, Announcement, CARRIES_CHUNKS, Outcome,
    id::{ClusterId, SessionId},
    outcome::State,
};

use crate::api::Config;

/// A host's identity as a supernode. It is drawn anew at each join, so that none outlives its log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RaftId(pub u64);

pub struct Record {
    pub raft_id: RaftId,
    /// Rises with each change, and is sent until the leader's view shows it.
    pub revision: u64,
    pub leaving: bool,
    pub participation: Participation,
    started: Duration,
    /// The fields that never change while the process lives.
    settings: proto::Record,
}

impl Record {
    pub fn new(now: Duration, config: &Config) -> Self {
        let settings = proto::Record {
            contact: Some(config.contact),
            name: config.name.clone(),
            zone: config.zone.clone(),
            relay: config.relay && config.contact.dialable(),
            max_children: config.max_children,
            upload_mbps: config.upload_mbps.unwrap_or(0.0),
            started_ms: now.as_millis() as u64,
            gauges: config.probe_budget > 0,
            ..proto::Record::default()
        };
        Self {
            raft_id: RaftId::default(),
            // From the clock, so that it differs from the revision that an earlier run left with the leader.
            revision: now.as_micros() as u64 + 1,
            leaving: false,
            participation: Participation::default(),
            started: now,
            settings,
        }
    }

    /// How long the host's process has run.
    pub fn uptime(&self, now: Duration) -> Duration {
        now.saturating_sub(self.started)
    }

    pub fn encode(&self) -> proto::Record {
        proto::Record {
            raft_id: self.raft_id.0,
            revision: self.revision,
            leaving: self.leaving,
            wants: self.participation.wants.iter().map(Want::encode).collect(),
            parts: self.participation.sessions.iter().map(SessionRecord::encode).collect(),
            sources: self.participation.sources.clone(),
            ..self.settings.clone()
        }
    }
}

/// What the host waits for, receives and sends.
#[derive(Debug, Default, PartialEq)]
pub struct Participation {
    pub wants: Vec<Want>,
    pub sessions: Vec<SessionRecord>,
    pub sources: Vec<Announcement>,
}

/// A receiver waits for a stream of this name.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Want {
    pub name: String,
    /// A session that it will not take.
    pub skip: Option<SessionId>,
}

impl Want {
    fn encode(&self) -> proto::Want {
        proto::Want { name: self.name.clone(), skip: SessionId::or_zero(self.skip) }
    }
}

/// How the host stands with one session.
#[derive(Debug, PartialEq)]
pub struct SessionRecord {
    pub session: SessionId,
    pub progress: Progress,
    /// The host cannot keep the data, so it must not be planned for.
    pub storage_failed: bool,
}

/// How the host's own receivers stand.
#[derive(Debug, PartialEq)]
pub enum Progress {
    NoReceiver,
    Receiving,
    /// Receiving a file in the present format, which a host of release 0.1 cannot.
    FetchingChunks,
    Done,
    Failed(String),
}

impl SessionRecord {
    fn encode(&self) -> proto::Part {
        let (state, reason) = match &self.progress {
            Progress::NoReceiver => (State::Relaying, ""),
            Progress::Receiving => (State::Receiving, ""),
            Progress::FetchingChunks => (State::Receiving, CARRIES_CHUNKS),
            Progress::Done => (State::Done, ""),
            Progress::Failed(reason) => (State::Failed, reason.as_str()),
        };
        proto::Part {
            session: self.session.to_wire(),
            state: state.into(),
            reason: reason.into(),
            lame: self.storage_failed,
        }
    }
}

/// From a cluster's leader to a source: how that cluster's receivers stand.
pub struct ReceiverReport {
    pub session: SessionId,
    pub cluster: ClusterId,
    pub receivers: Vec<ReportedReceiver>,
}

pub struct ReportedReceiver {
    /// As the sender is to hear it.
    pub outcome: Outcome,
    /// See [`Progress::FetchingChunks`].
    pub fetches_chunks: bool,
}

impl ReceiverReport {
    pub(super) fn decode(tally: proto::Tally) -> Option<Self> {
        let decode_outcome = |mut outcome: Outcome| {
            let fetches_chunks = outcome.reason == CARRIES_CHUNKS;
            if fetches_chunks {
                outcome.reason.clear();
            }
            ReportedReceiver { outcome, fetches_chunks }
        };
        Some(Self {
            session: SessionId::from_wire(tally.session)?,
            cluster: ClusterId::from_wire(tally.cluster)?,
            receivers: tally.outcomes.into_iter().map(decode_outcome).collect(),
        })
    }
}
