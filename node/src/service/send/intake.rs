//! Taking a sender's blocks: those of a live stream are numbered, striped and signed, and those of a file spooled.

use std::sync::Arc;

use tonic::{Status, Streaming};
use treecast_member::Input;
use treecast_proto::{Block, Chunk, MAX_BLOCK_BYTES, SendRequest, send_request::Body};

use super::{
    end::{End, invalid},
    reading::Reading,
    session::Attendance,
};
use crate::{
    driver::Driver,
    local::Session,
    service::ingest::Ingest,
    tuning::{LIVE_ACK_EVERY, MAX_TABLES_BYTES},
    versions::Versions,
};

pub struct Intake<'a> {
    pub driver: &'a Arc<Driver>,
    pub versions: &'a Arc<Versions>,
    pub attendance: &'a Attendance,
}

/// Where a file's blocks come from.
enum Origin {
    Either(Reading),
    Call,
    File(Reading),
}

impl Intake<'_> {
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
        } else if block.digest.len()
            != if block.last && !self.attendance.announcement.live { blake3::OUT_LEN } else { 0 }
        {
            Err(invalid("the last block of a complete stream, and no other, has a BLAKE3 digest"))
        } else {
            Ok(block)
        }
    }

    pub async fn take_live_blocks(&self, mut inbound: Streaming<SendRequest>) -> End {
        loop {
            let block = self.next_block(&mut inbound, || self.has_ended()).await;
            if let Err(end) = block.and_then(|block| self.publish(block)) {
                return end;
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// A file's next block, from the call or from the file that is handed over, whichever has brought the first.
    async fn next_file_block(
        &self,
        inbound: &mut Streaming<SendRequest>,
        origin: &mut Origin,
        has_ended: bool,
    ) -> Result<Block, End> {
        let (Origin::Either(reading) | Origin::File(reading)) = origin else {
            return self.next_block(inbound, || has_ended).await;
        };
        tokio::select! {
            biased;
            block = self.next_block(inbound, || has_ended) => match std::mem::replace(origin, Origin::Call) {
                Origin::File(_) => block.and(Err(invalid("a block came beside the file that was handed over"))),
                Origin::Either(_) | Origin::Call => block,
            },
            block = reading.next_block() => {
                if let Origin::Either(reading) | Origin::File(reading) = std::mem::replace(origin, Origin::Call) {
                    *origin = Origin::File(reading);
                }
                let unreadable = |error| Status::failed_precondition(format!("cannot read the input: {error}"));
                block.map_err(|error| End::Refused(unreadable(error)))
            }
        }
    }

    pub async fn take_file(
        &self,
        mut inbound: Streaming<SendRequest>,
        mut ingest: Ingest,
        reading: Option<Reading>,
    ) -> End {
        // The node may have stopped just after the last block.
        self.catalogue_if_ended(&ingest);
        let mut origin = reading.map_or(Origin::Call, Origin::Either);
        loop {
            let block = tokio::select! {
                biased;
                block = self.next_file_block(&mut inbound, &mut origin, ingest.ended) => Some(block),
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
            let closed = match ingest.close_page(&self.driver.signer) {
                Ok(closed) => closed,
                Err(status) => return End::Refused(status),
            };
            if !self.driver.spools.add_page(closed.page, &closed.chunks) {
                // Either the spool has failed, and the member says why, or another call has added to the file.
                let is_refused = self.attendance.report.borrow().refusal.is_some();
                return if is_refused { std::future::pending().await } else { End::Broken };
            }
            self.driver.with(|state| state.senders.taken(self.attendance.session, ingest.taken));
            self.catalogue_if_ended(&ingest);
            tokio::task::yield_now().await;
        }
    }

    fn catalogue_if_ended(&self, ingest: &Ingest) {
        if let Some(spool) = self.driver.spools.get(self.attendance.session).filter(|_| ingest.ended) {
            tokio::spawn(self.versions.clone().add_sent(spool));
        }
    }

    fn has_ended(&self) -> bool {
        let ended = |session: &Session| session.next.iter().all(Option::is_none);
        self.driver.with(|state| state.senders.0.get(&self.attendance.session).is_some_and(ended))
    }

    fn publish(&self, block: Block) -> Result<(), End> {
        let id = self.attendance.session;
        let (seq, blocks) = self.driver.with(|state| {
            let session =
                state.senders.0.get_mut(&id).filter(|s| s.call == Some(self.attendance.call)).ok_or(End::Broken)?;
            let next =
                session.next.get_mut(block.description as usize).ok_or_else(|| invalid("no such description"))?;
            let seq = next.ok_or_else(|| invalid("a block came after the last"))?;
            *next = (!block.last).then_some(seq + 1);
            session.blocks += 1;
            Ok((seq, session.blocks))
        })?;
        let Block { data, description: lane, stamp_us, entry, tables, last, digest, seq: _ } = block;
        let length = data.len() as u32;
        let entry = entry || seq == 0;
        let whole = Chunk {
            session: id.to_wire(),
            lane,
            seq,
            data,
            length,
            stamp_us,
            entry,
            tables,
            last,
            digest,
            ..Chunk::default()
        };
        let sign = |mut chunk| {
            self.driver.signer.sign(&mut chunk);
            Arc::new(chunk)
        };
        let stripes: Vec<_> =
            treecast_member::split(&self.attendance.announcement, whole).into_iter().map(sign).collect();
        self.driver.with(|state| {
            stripes.into_iter().for_each(|chunk| state.input(Input::Publish(chunk)));
            if blocks % LIVE_ACK_EVERY == 0 {
                state.senders.taken(id, blocks);
            }
        });
        Ok(())
    }
}
