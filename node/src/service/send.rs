//! The `Send` call: numbers, stripes and signs a client's blocks, and reports back.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming, codegen::BoxStream};
use treecast_member::Input;
use treecast_proto::{
    Announcement, Block, Chunk, MAX_BLOCK_BYTES, Outcome, SendReply, SendRequest, SessionId,
    send_reply::{self, Accepted, Progress},
    send_request::{Body, Start},
};

use super::RESUME_GRACE;
use crate::{
    disk::spooler::Command,
    driver::{Driver, State},
};

const MAX_SESSIONS: usize = 256;
const MAX_TABLES_BYTES: usize = 64 << 10;
/// How far a sender may run ahead of the disk, in blocks and in bytes.
const SPOOL_WINDOW: (u64, usize) = (64, 4 << 20);
/// A live sender hears of every fourth block, which spares it a wake-up for most datagrams.
const LIVE_ACK_EVERY: u64 = 4;
/// How long a session from before a restart waits for its sender.
const RESTART_GRACE: Duration = Duration::from_secs(15);

/// The sessions of local senders.
#[derive(Default)]
pub struct Sessions(HashMap<SessionId, Session>);

struct Session {
    announcement: Arc<Announcement>,
    /// The call that may write. A call that resumes takes over from one that only seems to be alive.
    call: u64,
    blocks: u64,
    /// For each description, or for the one sequence of any other stream: the next block, or `None` after the last.
    next: Vec<Option<u64>>,
    report: watch::Sender<Report>,
}

#[derive(Clone, Default)]
struct Report {
    taken: u64,
    progress: Arc<Progress>,
    refusal: Option<Status>,
}

impl Sessions {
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
    fn new(announcement: Announcement, blocks: u64, ended: bool) -> Self {
        let sequences = if announcement.descriptions { announcement.lanes } else { 1 };
        let next = vec![(!ended).then_some(blocks); sequences as usize];
        let report = watch::Sender::new(Report { taken: blocks, ..Report::default() });
        Self { announcement: Arc::new(announcement), call: 0, blocks, next, report }
    }
}

/// Holds a session that was found on disk for its sender to resume.
pub fn restore(driver: &Arc<Driver>, announcement: Announcement, blocks: u64, ended: bool) {
    let id = announcement.session;
    driver.with(|state| state.sessions.0.insert(id, Session::new(announcement, blocks, ended)));
    driver.later(RESTART_GRACE, move |state| withdraw(state, id, 0));
}

fn withdraw(state: &mut State, id: SessionId, call: u64) {
    if state.sessions.0.get(&id).is_some_and(|session| session.call == call) {
        state.sessions.0.remove(&id);
        state.input(Input::Withdraw(id));
    }
}

pub async fn serve(driver: Arc<Driver>, mut inbound: Streaming<SendRequest>) -> Result<BoxStream<SendReply>, Status> {
    let Some(Body::Start(start)) = super::first(&mut inbound).await?.and_then(|request| request.body) else {
        return Err(Status::invalid_argument("the first message must be `start`"));
    };
    let (call, accepted) = Call::start(driver, start)?;
    let (replies, outbound) = mpsc::channel(4);
    tokio::spawn(call.run(inbound, accepted, replies));
    Ok(Box::pin(ReceiverStream::new(outbound)))
}

struct Call {
    driver: Arc<Driver>,
    number: u64,
    announcement: Arc<Announcement>,
    report: watch::Receiver<Report>,
}

enum End {
    Broken,
    Finished,
    Withdrawn,
    Refused(Status),
}

impl Call {
    fn start(driver: Arc<Driver>, start: Start) -> Result<(Self, Accepted), Status> {
        let (call, blocks, is_new) = driver.with(|state| {
            let known = state.sessions.0.get(&start.resume).is_some_and(|s| s.announcement.name == start.name);
            let id = if known { start.resume } else { Self::create(&driver, state, start)? };
            let session = state.sessions.0.get_mut(&id).expect("it was just found or made");
            let (announcement, report) = (session.announcement.clone(), session.report.subscribe());
            let (number, blocks) = (crate::random_id(), session.blocks);
            if std::mem::replace(&mut session.call, number) == 0 {
                state.input(Input::Announce((*announcement).clone()));
            }
            Ok::<_, Status>((Self { driver: driver.clone(), number, announcement, report }, blocks, !known))
        })?;
        if is_new && !call.announcement.live && call.report.borrow().refusal.is_none() {
            driver.with(|state| state.spool(Command::Open(Box::new((*call.announcement).clone()))));
        }
        let session = call.announcement.session;
        Ok((call, Accepted { session, blocks }))
    }

    fn create(driver: &Driver, state: &mut State, start: Start) -> Result<SessionId, Status> {
        if start.resume != 0 && !start.live {
            return Err(Status::failed_precondition("the node no longer has the stream, so it cannot be resumed"));
        } else if state.sessions.0.len() >= MAX_SESSIONS {
            return Err(Status::resource_exhausted(format!("the node already sends {MAX_SESSIONS} streams")));
        }
        let announcement = Announcement {
            session: crate::random_id(),
            name: start.name,
            source: Some(driver.contact),
            source_name: driver.name.clone(),
            signer: driver.signer.public(),
            started_ms: state.now().as_millis() as u64,
            live: start.live,
            datagrams: start.datagrams,
            rate_mbps: start.rate_mbps,
            lanes: start.lanes.max(1),
            parity: start.parity,
            descriptions: start.descriptions,
            size: start.size,
            ..Announcement::default()
        };
        announcement.check().map_err(Status::invalid_argument)?;
        // A sender that starts afresh need not wait out the grace of the one that it replaces.
        let left = |old: &Session| old.announcement.name == announcement.name && old.report.is_closed();
        let replaced: Vec<_> =
            state.sessions.0.iter().filter(|(_, old)| left(old)).map(|(&id, old)| (id, old.call)).collect();
        replaced.into_iter().for_each(|(id, call)| withdraw(state, id, call));
        let id = announcement.session;
        state.sessions.0.insert(id, Session::new(announcement, 0, false));
        Ok(id)
    }

    async fn run(self, inbound: Streaming<SendRequest>, accepted: Accepted, replies: Replies) {
        let end = tokio::select! {
            end = self.take_blocks(inbound) => end,
            end = self.send_reports(accepted, &replies) => end,
            () = replies.closed() => End::Broken,
        };
        let (id, number) = (self.announcement.session, self.number);
        match end {
            // The last report may be lost with the connection, so a finished session can be resumed too.
            End::Broken | End::Finished => self.driver.later(RESUME_GRACE, move |state| withdraw(state, id, number)),
            End::Withdrawn => self.driver.with(|state| withdraw(state, id, number)),
            End::Refused(status) => {
                self.driver.with(|state| withdraw(state, id, number));
                let _ = replies.send(Err(status)).await;
            }
        }
    }

    async fn take_blocks(&self, mut inbound: Streaming<SendRequest>) -> End {
        let mut report = self.report.clone();
        loop {
            let block = match inbound.message().await.map(|request| request.map(|request| request.body)) {
                Ok(Some(Some(Body::Block(block)))) => block,
                Ok(Some(Some(Body::Withdraw(_)))) => return End::Withdrawn,
                Ok(Some(Some(Body::Start(_)))) => return End::Refused(Status::invalid_argument("a second `start`")),
                Ok(Some(None)) => continue,
                // A client may close its half after the last block, and wait for the reports.
                Ok(None) if self.has_ended() => return std::future::pending().await,
                Err(status) if status.code() == tonic::Code::OutOfRange => {
                    return End::Refused(Status::invalid_argument(status.message()));
                }
                Ok(None) | Err(_) => return End::Broken,
            };
            let window = SPOOL_WINDOW.0.min((SPOOL_WINDOW.1 / block.data.len().max(1)) as u64);
            let blocks = match self.publish(block) {
                Ok(blocks) => blocks,
                Err(end) => return end,
            };
            if !self.announcement.live && report.wait_for(|report| report.taken + window > blocks).await.is_err() {
                return End::Broken;
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn has_ended(&self) -> bool {
        let ended = |session: &Session| session.next.iter().all(Option::is_none);
        self.driver.with(|state| state.sessions.0.get(&self.announcement.session).is_some_and(ended))
    }

    /// Gives the number of blocks so far.
    fn publish(&self, block: Block) -> Result<u64, End> {
        let Announcement { session: id, live, .. } = *self.announcement;
        let invalid = |reason: &str| End::Refused(Status::invalid_argument(reason));
        if block.data.len() > MAX_BLOCK_BYTES || block.tables.len() > MAX_TABLES_BYTES {
            return Err(invalid("a block holds at most 1 MiB of data and 64 KiB of tables"));
        } else if block.digest.len() != if block.last && !live { blake3::OUT_LEN } else { 0 } {
            return Err(invalid("the last block of a complete stream, and no other, has a BLAKE3 digest"));
        }
        let (seq, blocks) = self.driver.with(|state| {
            let session = state.sessions.0.get_mut(&id).filter(|s| s.call == self.number).ok_or(End::Broken)?;
            let next =
                session.next.get_mut(block.description as usize).ok_or_else(|| invalid("no such description"))?;
            let seq = next.ok_or_else(|| invalid("a block came after the last"))?;
            *next = (!block.last).then_some(seq + 1);
            session.blocks += 1;
            Ok((seq, session.blocks))
        })?;
        let Block { data, description: lane, stamp_us, entry, tables, last, digest, seq: _ } = block;
        let (length, entry) = (data.len() as u32, entry || seq == 0);
        let whole =
            Chunk { session: id, lane, seq, data, length, stamp_us, entry, tables, last, digest, ..Chunk::default() };
        let sign = |mut chunk| {
            self.driver.signer.sign(&mut chunk);
            Arc::new(chunk)
        };
        let stripes: Vec<_> = treecast_member::split(&self.announcement, whole).into_iter().map(sign).collect();
        self.driver.with(|state| {
            if !live {
                return state.spool(Command::Publish(stripes));
            }
            stripes.into_iter().for_each(|chunk| state.input(Input::Publish(chunk)));
            if blocks % LIVE_ACK_EVERY == 0 {
                state.sessions.taken(id, blocks);
            }
        });
        Ok(blocks)
    }

    /// A slow client is told only the latest state.
    async fn send_reports(&self, accepted: Accepted, replies: &Replies) -> End {
        let (mut reports, mut told) = (self.report.clone(), Report::default());
        let mut bodies = vec![send_reply::Body::Accepted(accepted)];
        loop {
            let report = reports.borrow_and_update().clone();
            if let Some(status) = report.refusal {
                return End::Refused(status);
            }
            if report.taken > told.taken {
                bodies.push(send_reply::Body::Taken(report.taken));
            }
            if !Arc::ptr_eq(&report.progress, &told.progress) && report.progress != told.progress {
                bodies.push(send_reply::Body::Progress((*report.progress).clone()));
            }
            for body in bodies.drain(..) {
                if replies.send(Ok(SendReply { body: Some(body) })).await.is_err() {
                    return End::Broken;
                }
            }
            told = report;
            if told.progress.finished {
                return End::Finished;
            } else if reports.changed().await.is_err() {
                return End::Broken;
            }
        }
    }
}

type Replies = mpsc::Sender<Result<SendReply, Status>>;
