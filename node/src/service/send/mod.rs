//! The `Send` call: numbers, stripes and signs a live stream's blocks or spools a file's, and reports back.

mod ingest;

use std::{collections::HashMap, sync::Arc, time::Duration};

use ingest::{Ingest, Rejected};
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
use crate::driver::{Driver, State};

const MAX_SESSIONS: usize = 256;
const MAX_TABLES_BYTES: usize = 64 << 10;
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
    /// Of a live stream. A file's spool keeps its own count.
    blocks: u64,
    /// For each description, or for the one sequence of any other live stream: the next block, or `None` after the last.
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
    fn new(announcement: Announcement) -> Self {
        let sequences = if announcement.descriptions { announcement.lanes } else { 1 };
        let next = vec![Some(0); sequences as usize];
        Self { announcement: Arc::new(announcement), call: 0, blocks: 0, next, report: watch::Sender::default() }
    }
}

/// Holds a session that was found on disk for its sender to resume.
pub fn restore(driver: &Arc<Driver>, announcement: Announcement) {
    let id = announcement.session;
    driver.with(|state| state.sessions.0.insert(id, Session::new(announcement)));
    driver.later(RESTART_GRACE, move |state| withdraw(state, id, 0));
}

fn withdraw(state: &mut State, id: SessionId, call: u64) {
    if state.sessions.0.get(&id).is_some_and(|session| session.call == call) {
        state.sessions.0.remove(&id);
        if let Some(id) = treecast_proto::id::SessionId::from_wire(id) {
            state.input(Input::Withdraw(id));
        }
    }
}

pub async fn serve(driver: Arc<Driver>, mut inbound: Streaming<SendRequest>) -> Result<BoxStream<SendReply>, Status> {
    let Some(Body::Start(start)) = super::first(&mut inbound).await?.and_then(|request| request.body) else {
        return Err(Status::invalid_argument("the first message must be `start`"));
    };
    let (call, blocks) = Call::start(driver.clone(), start)?;
    let (replies, outbound) = mpsc::channel(4);
    if call.announcement.live {
        tokio::spawn(call.run(inbound, None, blocks, replies));
    } else {
        let ingest = Ingest::resume(&driver.spools, call.announcement.session);
        let blocks = ingest.as_ref().map_or(0, |ingest| ingest.taken);
        driver.data_runtime.spawn(call.run(inbound, ingest, blocks, replies));
    }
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
    /// Also gives the number of live blocks that the session has already.
    fn start(driver: Arc<Driver>, start: Start) -> Result<(Self, u64), Status> {
        let (call, blocks, is_new) = driver.with(|state| {
            let known = state.sessions.0.get(&start.resume).is_some_and(|s| s.announcement.name == start.name);
            let id = if known { start.resume } else { Self::create(&driver, state, start)? };
            let session = state.sessions.0.get_mut(&id).expect("it was just found or made");
            let (announcement, report) = (session.announcement.clone(), session.report.subscribe());
            let (number, blocks) = (crate::random_id(), session.blocks);
            let is_unattended = std::mem::replace(&mut session.call, number) == 0;
            if !known && !announcement.live {
                // Before the member hears of the file, as it may at once begin a local receiver.
                state.spool(driver.spools.begin((*announcement).clone()));
            }
            if is_unattended {
                state.input(Input::Announce((*announcement).clone()));
            }
            Ok::<_, Status>((Self { driver: driver.clone(), number, announcement, report }, blocks, !known))
        })?;
        if is_new && call.report.borrow().refusal.is_some() {
            driver.with(|state| state.spool(driver.spools.discard(call.announcement.session)));
        }
        Ok((call, blocks))
    }

    fn create(driver: &Driver, state: &mut State, start: Start) -> Result<SessionId, Status> {
        if start.resume != 0 && !start.live {
            return Err(Status::failed_precondition("the node no longer has the stream, so it cannot be resumed"));
        } else if state.sessions.0.len() >= MAX_SESSIONS {
            return Err(Status::resource_exhausted(format!("the node already sends {MAX_SESSIONS} streams")));
        }
        let mut announcement = Announcement {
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
        if !announcement.live {
            announcement.mark_chunked((start.lanes > 0).then_some(start.lanes));
        }
        // A sender that starts afresh need not wait out the grace of the one that it replaces.
        let left = |old: &Session| old.announcement.name == announcement.name && old.report.is_closed();
        let replaced: Vec<_> =
            state.sessions.0.iter().filter(|(_, old)| left(old)).map(|(&id, old)| (id, old.call)).collect();
        replaced.into_iter().for_each(|(id, call)| withdraw(state, id, call));
        let id = announcement.session;
        state.sessions.0.insert(id, Session::new(announcement));
        Ok(id)
    }

    /// A file has an `ingest`, unless its spool has failed.
    async fn run(self, inbound: Streaming<SendRequest>, ingest: Option<Ingest>, blocks: u64, replies: Replies) {
        let take = async {
            match ingest {
                Some(ingest) => self.take_file(inbound, ingest).await,
                None if self.announcement.live => self.take_live_blocks(inbound).await,
                // The member says why.
                None => std::future::pending().await,
            }
        };
        let accepted = Accepted { session: self.announcement.session, blocks };
        let end = tokio::select! {
            biased;
            end = self.send_reports(accepted, &replies) => end,
            () = replies.closed() => End::Broken,
            end = take => end,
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

    /// The next block, checked. `has_ended` says whether the last one has come.
    async fn next_block(
        &self,
        inbound: &mut Streaming<SendRequest>,
        has_ended: impl Fn() -> bool,
    ) -> Result<Block, End> {
        let block = loop {
            match inbound.message().await.map(|request| request.map(|request| request.body)) {
                Ok(Some(Some(Body::Block(block)))) => break block,
                Ok(Some(Some(Body::Withdraw(_)))) => return Err(End::Withdrawn),
                Ok(Some(Some(Body::Start(_)))) => return Err(invalid("a second `start`")),
                Ok(Some(None)) => {}
                // A client may close its half after the last block, and wait for the reports.
                Ok(None) if has_ended() => std::future::pending().await,
                Err(status) if status.code() == tonic::Code::OutOfRange => return Err(invalid(status.message())),
                Ok(None) | Err(_) => return Err(End::Broken),
            }
        };
        if block.data.len() > MAX_BLOCK_BYTES || block.tables.len() > MAX_TABLES_BYTES {
            Err(invalid("a block holds at most 1 MiB of data and 64 KiB of tables"))
        } else if block.digest.len() != if block.last && !self.announcement.live { blake3::OUT_LEN } else { 0 } {
            Err(invalid("the last block of a complete stream, and no other, has a BLAKE3 digest"))
        } else {
            Ok(block)
        }
    }

    async fn take_live_blocks(&self, mut inbound: Streaming<SendRequest>) -> End {
        loop {
            let block = self.next_block(&mut inbound, || self.has_ended()).await;
            if let Err(end) = block.and_then(|block| self.publish(block)) {
                return end;
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn take_file(&self, mut inbound: Streaming<SendRequest>, mut ingest: Ingest) -> End {
        loop {
            let block = tokio::select! {
                biased;
                block = self.next_block(&mut inbound, || ingest.ended) => Some(block),
                () = ingest.page_due() => None,
            };
            let is_due = block.is_none();
            match block {
                Some(Err(end)) => return end,
                Some(Ok(block)) if block.description != 0 => return invalid("no such description"),
                Some(Ok(_)) if ingest.ended => return invalid("a block came after the last"),
                Some(Ok(block)) => ingest.push(block),
                None => {}
            }
            if !is_due && !ingest.is_full() {
                continue;
            }
            match ingest.close_page(&self.driver.spools, &self.driver.signer) {
                Ok(()) => self.driver.with(|state| state.sessions.taken(self.announcement.session, ingest.taken)),
                Err(Rejected::TooLarge) => return invalid("a complete stream has at most 67,108,864 blocks"),
                Err(Rejected::Superseded) if self.report.borrow().refusal.is_none() => return End::Broken,
                Err(Rejected::Superseded) => return std::future::pending().await,
            }
            tokio::task::yield_now().await;
        }
    }

    fn has_ended(&self) -> bool {
        let ended = |session: &Session| session.next.iter().all(Option::is_none);
        self.driver.with(|state| state.sessions.0.get(&self.announcement.session).is_some_and(ended))
    }

    fn publish(&self, block: Block) -> Result<(), End> {
        let id = self.announcement.session;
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
            stripes.into_iter().for_each(|chunk| state.input(Input::Publish(chunk)));
            if blocks % LIVE_ACK_EVERY == 0 {
                state.sessions.taken(id, blocks);
            }
        });
        Ok(())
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

fn invalid(reason: &str) -> End {
    End::Refused(Status::invalid_argument(reason))
}

type Replies = mpsc::Sender<Result<SendReply, Status>>;
