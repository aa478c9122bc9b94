//! The `Send` call: takes a stream's blocks, and reports back how its receivers stand.

mod end;
mod intake;
mod reading;
mod session;

use std::sync::Arc;

use end::End;
use intake::Intake;
use reading::Reading;
use session::Attendance;
pub use session::{Prepared, restore};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming, codegen::BoxStream};
use treecast_proto::{
    SendReply, SendRequest,
    send_reply::{self, Accepted, Stored},
    send_request::Body,
};

use super::{ingest::Ingest, opening::first};
use crate::{driver::Driver, files::Spool, handover::Mailbox, local::Report, tuning::RESUME_GRACE, versions::Versions};

type Replies = mpsc::Sender<Result<SendReply, Status>>;

pub async fn serve(
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    mut inbound: Streaming<SendRequest>,
) -> Result<BoxStream<SendReply>, Status> {
    let Some(Body::Start(start)) = first(&mut inbound).await?.and_then(|request| request.body) else {
        return Err(Status::invalid_argument("the first message must be `start`"));
    };
    let attendance = session::attend(&driver, start).await?;
    let (replies, outbound) = mpsc::channel(4);
    let runtime =
        if attendance.announcement.live { tokio::runtime::Handle::current() } else { driver.data_runtime.clone() };
    runtime.spawn(run(driver, versions, attendance, inbound, replies));
    Ok(Box::pin(ReceiverStream::new(outbound)))
}

async fn run(
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    attendance: Attendance,
    inbound: Streaming<SendRequest>,
    replies: Replies,
) {
    let Attendance { session: id, call, live_blocks, .. } = attendance;
    let spool = driver.spools.get(id);
    let ingest = spool.as_deref().map(Ingest::resume);
    let offered = spool.filter(|_| attendance.offers_file);
    let mailbox = offered.as_ref().and_then(|_| Mailbox::open().ok());
    let handover = mailbox.as_ref().map(|mailbox| mailbox.handover.clone());
    let blocks = ingest.as_ref().map_or(live_blocks, |ingest| ingest.taken);
    let intake = Intake { driver: &driver, versions: &versions, attendance: &attendance };
    let take = async {
        match ingest {
            Some(ingest) => {
                let reading = mailbox.zip(offered.clone()).map(|(mailbox, spool)| Reading::start(mailbox, spool));
                intake.take_file(inbound, ingest, reading).await
            }
            None if attendance.announcement.live => intake.take_live_blocks(inbound).await,
            // The file's spool has failed, and the member says why.
            None => std::future::pending().await,
        }
    };
    let accepted = Accepted { session: id.to_wire(), blocks, handover };
    let end = tokio::select! {
        biased;
        end = send_reports(attendance.report.clone(), accepted, offered.as_deref(), &replies) => end,
        () = replies.closed() => End::Broken,
        status = session::until_displaced(&driver, &attendance) => End::Refused(status),
        end = take => end,
    };
    match end {
        // The last report may be lost with the connection, so a finished session can be resumed too.
        End::Broken | End::Finished => session::leave_after(RESUME_GRACE, driver, versions, id, Some(call)),
        End::Withdrawn => _ = driver.with(|state| session::withdraw(state, id, Some(call))),
        End::Refused(status) => {
            driver.with(|state| session::withdraw(state, id, Some(call)));
            let _ = replies.send(Err(status)).await;
        }
    }
}

/// A slow client is told only the latest state. One that has offered a file is also told what its spool has.
async fn send_reports(
    mut reports: watch::Receiver<Report>,
    accepted: Accepted,
    offered: Option<&Spool>,
    replies: &Replies,
) -> End {
    let mut told = Report::default();
    let mut told_stored = Stored::default();
    let mut bodies = vec![send_reply::Body::Accepted(accepted)];
    loop {
        let report = reports.borrow_and_update().clone();
        if let Some(status) = report.refusal {
            return End::Refused(status);
        }
        if report.taken > told.taken {
            bodies.push(send_reply::Body::Taken(report.taken));
        }
        if let Some(stored) = offered.map(stored_in).filter(|stored| *stored != told_stored) {
            bodies.push(send_reply::Body::Stored(stored.clone()));
            told_stored = stored;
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

fn stored_in(spool: &Spool) -> Stored {
    spool.with_manifest(|manifest| Stored {
        bytes: manifest.bytes(),
        digest: manifest.digest().cloned().unwrap_or_default(),
    })
}
