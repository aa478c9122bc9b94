//! The `Upload` call: stores content that is about to be published.

use std::{io, sync::Arc};

use bytes::Bytes;
use tonic::{Status, Streaming};
use treecast_catalog::ContentId;
use treecast_proto::{Announcement, Block, MAX_BLOCK_BYTES, UploadReply, UploadRequest, check_name};

use crate::{
    driver::Driver,
    files::Spool,
    service::{ingest::Ingest, opening::first},
    versions::Versions,
};

pub async fn serve(
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    mut inbound: Streaming<UploadRequest>,
) -> Result<UploadReply, Status> {
    let cut_short = || Status::invalid_argument("the upload ended before its last message");
    let mut request = first(&mut inbound).await?.ok_or_else(cut_short)?;
    check_name(&request.name).map_err(Status::invalid_argument)?;
    let mut upload = Upload::start(driver, versions, &request)?;
    loop {
        for data in request.blocks {
            upload.push(Block { data, ..Block::default() })?;
        }
        if request.last {
            let finished = tokio::task::spawn_blocking(move || upload.finish()).await;
            return finished.unwrap_or_else(|_| Err(Status::unavailable("the node is stopping")));
        }
        request = inbound.message().await?.ok_or_else(cut_short)?;
    }
}

/// Dropping it gives back whatever room it took that the held content does not.
struct Upload {
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    spool: Spool,
    ingest: Ingest,
    hasher: blake3::Hasher,
}

impl Upload {
    fn start(driver: Arc<Driver>, versions: Arc<Versions>, request: &UploadRequest) -> Result<Self, Status> {
        let mut announcement = Announcement {
            session: crate::random_id(),
            name: request.name.clone(),
            signer: driver.signer.public(),
            size: request.size,
            ..Announcement::default()
        };
        announcement.mark_chunked(None);
        let spool = versions.folder.new_spool(announcement);
        let created = spool.create();
        spool.retire();
        let upload = Self { ingest: Ingest::resume(&spool), driver, versions, spool, hasher: blake3::Hasher::new() };
        created.map_err(|error| upload.failure(&error))?;
        Ok(upload)
    }

    fn push(&mut self, block: Block) -> Result<(), Status> {
        if block.data.len() > MAX_BLOCK_BYTES {
            return Err(Status::invalid_argument("a block holds at most 1 MiB"));
        }
        self.hasher.update(&block.data);
        self.ingest.push(block);
        if !self.ingest.is_full() {
            return Ok(());
        }
        let closed = self.ingest.close_page(&self.driver.signer)?;
        let store = || self.spool.add_page(closed.page.clone(), &closed.chunks);
        self.driver.spools.with_room(&self.spool, store).map_err(|error| self.failure(&error))?;
        Ok(())
    }

    /// It blocks on the disk. The content is flushed when it is published.
    fn finish(mut self) -> Result<UploadReply, Status> {
        let digest = Bytes::copy_from_slice(self.hasher.finalize().as_bytes());
        self.push(Block { last: true, digest: digest.clone(), ..Block::default() })?;
        let content = ContentId(self.spool.session.to_wire());
        self.versions.hold(content, &self.spool, false).map_err(|error| self.failure(&error))?;
        Ok(UploadReply { content: content.0, digest, size: self.hasher.count() })
    }

    fn failure(&self, error: &io::Error) -> Status {
        Status::failed_precondition(format!("{} cannot store it: {error}", self.driver.name))
    }
}
