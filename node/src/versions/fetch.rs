//! Receiving a version's content from the stream of one of its holders.

use std::sync::Arc;

use treecast_catalog::{Stream, Version};
use treecast_member::Resume;
use treecast_proto::id::Seq;

use crate::{
    driver::Driver,
    files::Spool,
    local::{Listener, Notice},
    subscription::{Subscription, Wanted},
};

pub enum Failure {
    /// The stream ended early, or was not of this content. Another may do.
    Broken,
    /// This host cannot store the content, for this reason.
    Refused(String),
}

/// Gives the stream's spool once it is whole and sound. `on_spool` is given it as soon as it can be read from.
pub async fn run(
    driver: &Arc<Driver>,
    version: &Version,
    stream: Stream,
    on_spool: impl FnOnce(Arc<Spool>),
) -> Result<Arc<Spool>, Failure> {
    // A host whose disk is full may hold up its cluster, and then no stream would come for it to refuse.
    driver.spools.check_size(version.record.size).map_err(Failure::Refused)?;
    let resume = Resume { session: stream.session, seq: Seq(0), live: false };
    let wanted = Wanted { name: stream.name, next: false, resume: Some(resume) };
    let mut subscription = Subscription::start(driver, crate::random_id(), Listener::default(), wanted);
    let Notice::File { spool, .. } = subscription.notice().await else { return Err(Failure::Broken) };
    on_spool(spool.clone());
    tokio::select! {
        biased;
        () = until_sound(driver, &spool, version.is_published()) => {}
        _ = subscription.notice() => return Err(spool.failure.get().cloned().map_or(Failure::Broken, Failure::Refused)),
    }
    if !spool.is_content(&version.record.digest, version.record.size) {
        return Err(Failure::Broken);
    }
    subscription.end(Ok(()));
    Ok(spool)
}

/// With `reads_inherited`, the chunks that came with earlier content are read too. A damaged one is fetched again.
async fn until_sound(driver: &Driver, spool: &Spool, reads_inherited: bool) {
    let mut changes = spool.changes();
    loop {
        while !spool.has_arrived() {
            changes.changed().await.expect("the spool is alive");
        }
        let has_known_damage = !spool.is_whole();
        let to_read = if has_known_damage {
            spool.arrivals(0, usize::MAX)
        } else if reads_inherited {
            spool.inherited()
        } else {
            Vec::new()
        };
        for chunk in to_read {
            driver.spools.read(spool, chunk);
            tokio::task::yield_now().await;
        }
        if spool.is_whole() {
            return;
        }
        tokio::task::yield_now().await;
    }
}
