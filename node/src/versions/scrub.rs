//! Reading all held content now and then, so that damage is found and mended while other copies are sound.

use std::{collections::HashSet, sync::Arc, time::Duration};

use treecast_catalog::ContentId;
use treecast_swarm::Manifest;

use crate::{
    files::{ChunkStore, Spool},
    tuning::{FIRST_SCRUB_AFTER, SCRUB_BYTES_PER_SECOND, SCRUB_PERIOD},
};

/// The store itself reports what it finds.
pub async fn run(store: Arc<ChunkStore>, held: impl Fn() -> Vec<(ContentId, Arc<Spool>)>) {
    tokio::time::sleep(FIRST_SCRUB_AFTER).await;
    loop {
        // Only the manifests are kept meanwhile, so that content which is deleted gives its room back.
        let manifests: Vec<_> = held().iter().map(|(_, spool)| spool.with_manifest(Manifest::clone)).collect();
        let mut seen = HashSet::new();
        for page in manifests.iter().flat_map(Manifest::pages) {
            // Versions share most of their chunks. Eight bytes tell them apart well enough, in a quarter of the memory.
            let hashes = page.chunks().map(|(_, hash)| hash);
            let unread: Vec<_> = hashes.filter(|hash| seen.insert(hash.0.first_chunk::<8>().copied())).collect();
            let store = store.clone();
            let read = move || unread.iter().filter_map(|hash| store.read_from_disk(hash)).map(|data| data.len()).sum();
            let bytes: usize = tokio::task::spawn_blocking(read).await.unwrap_or(0);
            tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / SCRUB_BYTES_PER_SECOND)).await;
        }
        drop((manifests, seen));
        tokio::time::sleep(SCRUB_PERIOD).await;
    }
}
