//! The sessions of local senders, and what each has yet to be told.

use std::{collections::HashMap, sync::Arc};

use tokio::sync::watch;
use tonic::Status;
use treecast_proto::{Announcement, Outcome, id::SessionId, send_reply::Progress};

#[derive(Default)]
pub struct Senders(pub HashMap<SessionId, Session>);

pub struct Session {
    pub announcement: Arc<Announcement>,
    /// The call that may write; `None` after a restart. A call that resumes takes over from one that only seems alive.
    pub call: Option<u64>,
    /// Of a live stream. A file's spool keeps its own count.
    pub blocks: u64,
    /// For each description, or for the one sequence of any other live stream: the next block, or `None` after the last.
    pub next: Vec<Option<u64>>,
    pub report: watch::Sender<Report>,
}

/// The latest that a sender should know.
#[derive(Clone, Default)]
pub struct Report {
    pub taken: u64,
    pub progress: Arc<Progress>,
    pub refusal: Option<Status>,
}

impl Senders {
    pub fn taken(&self, session: SessionId, blocks: u64) {
        self.report(session, |report| report.taken = blocks);
    }

    pub fn progress(&self, session: SessionId, receivers: Vec<Outcome>, finished: bool) {
        self.report(session, |report| {
            if !report.progress.finished {
                report.progress = Arc::new(Progress { receivers, finished });
            }
        });
    }

    /// Whether a session has a sender whose call is open.
    pub fn is_attended(&self, session: SessionId) -> bool {
        self.0.get(&session).is_some_and(|session| !session.report.is_closed())
    }

    pub fn refuse(&self, session: SessionId, reason: String) {
        self.report(session, |report| _ = report.refusal.get_or_insert(Status::failed_precondition(reason)));
    }

    fn report(&self, session: SessionId, change: impl FnOnce(&mut Report)) {
        if let Some(session) = self.0.get(&session) {
            session.report.send_modify(change);
        }
    }
}

impl Session {
    pub fn new(announcement: Announcement) -> Self {
        let sequences = if announcement.descriptions { announcement.lanes } else { 1 };
        let next = vec![Some(0); sequences as usize];
        Self { announcement: Arc::new(announcement), call: None, blocks: 0, next, report: watch::Sender::default() }
    }
}
