//! Starting, resuming and withdrawing a local sender's session.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::watch;
use tonic::Status;
use treecast_member::Input;
use treecast_proto::{Announcement, id::SessionId, send_request::Start};

use crate::{
    driver::{Driver, State},
    local::{Report, Session},
    tuning::{DISPLACED_PATIENCE, MAX_SENDERS, RESTART_GRACE, RESUME_GRACE, STREAM_POLL_PERIOD},
    versions::Versions,
};

/// A call's hold on its session.
pub struct Attendance {
    pub session: SessionId,
    /// Tells this call from one that resumes it.
    pub call: u64,
    pub announcement: Arc<Announcement>,
    pub report: watch::Receiver<Report>,
    /// How many live blocks the session had when the call began.
    pub live_blocks: u64,
    /// The sender stands by again if another takes over.
    pub is_standby: bool,
    /// It may hand over a file to be read.
    pub offers_file: bool,
}

/// A standby's session, which is planned in advance. It is withdrawn unless a call resumes it soon after this is dropped.
pub struct Prepared {
    pub session: SessionId,
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    /// Shows that the session's sender has not left.
    _report: watch::Receiver<Report>,
}

impl Prepared {
    pub fn new(driver: Arc<Driver>, versions: Arc<Versions>, start: Start) -> Result<Self, Status> {
        let (session, _report) = driver.with(|state| {
            let id = create(&driver, state, start)?;
            let session = &state.senders.0[&id];
            let report = session.report.subscribe();
            state.input(Input::StandBy((*session.announcement).clone()));
            Ok::<_, Status>((id, report))
        })?;
        Ok(Self { session, driver, versions, _report })
    }
}

impl Drop for Prepared {
    fn drop(&mut self) {
        leave_after(RESUME_GRACE, self.driver.clone(), self.versions.clone(), self.session, None);
    }
}

/// Starts a session, or takes over the one that `start` resumes.
///
/// A session keeps its place for a while after its sender has left. A quick run of senders waits for those places.
pub async fn attend(driver: &Arc<Driver>, start: Start) -> Result<Attendance, Status> {
    let began = Instant::now();
    loop {
        let may_wait = began.elapsed() < RESTART_GRACE;
        if let Some(attendance) = attend_now(driver, &start, may_wait)? {
            return Ok(attendance);
        }
        tokio::time::sleep(STREAM_POLL_PERIOD).await;
    }
}

/// `None` if every place is taken, and one that is about to be free may be waited for.
fn attend_now(driver: &Arc<Driver>, start: &Start, may_wait: bool) -> Result<Option<Attendance>, Status> {
    let mut is_new = false;
    let replaces = SessionId::from_wire(start.replaces).filter(|_| start.live);
    let Start { standby: is_standby, offers_file, .. } = *start;
    let attendance = driver.with(|state| {
        let is_known = |id: &SessionId| state.senders.0.get(id).is_some_and(|old| old.announcement.name == start.name);
        let resumed = SessionId::from_wire(start.resume).filter(is_known);
        is_new = resumed.is_none();
        let is_any_leaving = || state.senders.0.values().any(|session| session.report.is_closed());
        let id = match resumed {
            Some(id) => id,
            None if may_wait && state.senders.0.len() >= MAX_SENDERS && is_any_leaving() => return Ok(None),
            None => create(driver, state, start.clone())?,
        };
        let session = state.senders.0.get_mut(&id).expect("it was just found or made");
        let call = crate::random_id();
        let was_unattended = session.call.replace(call).is_none();
        let attendance = Attendance {
            session: id,
            call,
            announcement: session.announcement.clone(),
            report: session.report.subscribe(),
            live_blocks: session.blocks,
            is_standby,
            offers_file,
        };
        if is_new && !attendance.announcement.live {
            // Before the member hears of the file, as it may at once begin a local receiver.
            state.spool(driver.spools.begin((*attendance.announcement).clone()));
        }
        if was_unattended {
            let announcement = (*attendance.announcement).clone();
            state.input(match replaces {
                Some(from) => Input::TakeOver { announcement, from },
                None => Input::Announce(announcement),
            });
        }
        Ok::<_, Status>(Some(attendance))
    })?;
    let Some(attendance) = attendance else { return Ok(None) };
    if is_new && attendance.report.borrow().refusal.is_some() {
        driver.with(|state| state.spool(driver.spools.discard(attendance.session)));
    }
    Ok(Some(attendance))
}

fn create(driver: &Driver, state: &mut State, start: Start) -> Result<SessionId, Status> {
    if start.resume != 0 && !start.live {
        return Err(Status::failed_precondition("the node no longer has the stream, so it cannot be resumed"));
    } else if start.folder && (start.live || start.datagrams) {
        return Err(Status::invalid_argument("a folder is a complete stream of bytes"));
    } else if state.senders.0.len() >= MAX_SENDERS {
        return Err(Status::resource_exhausted(format!("the node already sends {MAX_SENDERS} streams")));
    }
    let id = crate::new_session();
    let mut announcement = Announcement {
        session: id.to_wire(),
        name: start.name,
        source: Some(driver.contact),
        source_name: driver.name.clone(),
        signer: driver.signer.public(),
        started_ms: driver.now().as_millis() as u64,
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
    if start.folder {
        announcement.mark_folder();
    }
    // A sender that starts afresh need not wait out the grace of the one that it replaces.
    let left = |old: &Session| old.announcement.name == announcement.name && old.report.is_closed();
    let replaced: Vec<_> =
        state.senders.0.iter().filter(|(_, old)| left(old)).map(|(&id, old)| (id, old.call)).collect();
    replaced.into_iter().for_each(|(id, call)| _ = withdraw(state, id, call));
    state.senders.0.insert(id, Session::new(announcement));
    Ok(id)
}

/// Holds a session that was found on disk for its sender to resume.
pub fn restore(driver: &Arc<Driver>, versions: &Arc<Versions>, id: SessionId, announcement: Announcement) {
    driver.with(|state| state.senders.0.insert(id, Session::new(announcement)));
    leave_after(RESTART_GRACE, driver.clone(), versions.clone(), id, None);
}

/// Withdraws a session unless another call has resumed it by then. The catalog keeps a whole file from then on.
pub fn leave_after(grace: Duration, driver: Arc<Driver>, versions: Arc<Versions>, id: SessionId, call: Option<u64>) {
    driver.runtime.clone().spawn(async move {
        tokio::time::sleep(grace).await;
        let withdrawn = driver.with(|state| withdraw(state, id, call));
        if withdrawn.is_some_and(|stream| !stream.live && versions.takes_over(&stream)) {
            driver.input(Input::Release(id));
        }
    });
}

/// Gives the session's announcement, unless another call has taken it over.
pub fn withdraw(state: &mut State, id: SessionId, call: Option<u64>) -> Option<Arc<Announcement>> {
    state.senders.0.get(&id).filter(|session| session.call == call)?;
    state.input(Input::Withdraw(id));
    state.senders.0.remove(&id).map(|session| session.announcement)
}

/// Waits until receivers have moved on to a later session of a live stream, and says so.
pub async fn until_displaced(driver: &Arc<Driver>, attendance: &Attendance) -> Status {
    if !attendance.announcement.live {
        return std::future::pending().await;
    }
    let patience = if attendance.is_standby { Duration::ZERO } else { DISPLACED_PATIENCE };
    let mut displaced_since = None;
    loop {
        tokio::time::sleep(STREAM_POLL_PERIOD).await;
        let name = &attendance.announcement.name;
        let newest = driver.with(|state| state.member().newest(name).cloned());
        let is_another = |newest: &Announcement| newest.session != attendance.session.to_wire() && !newest.finished;
        let Some(other) = newest.filter(is_another) else {
            displaced_since = None;
            continue;
        };
        if displaced_since.get_or_insert_with(Instant::now).elapsed() >= patience {
            return Status::failed_precondition(format!("{} has taken over the stream {name:?}", other.source_name));
        }
    }
}
