//! Files that `send` brought, which become versions so that any holder can feed a late receiver.

use std::{sync::Arc, time::Duration};

use tracing::warn;
use treecast_catalog::{ContentId, Kind, Position, Record, Version, VersionId};
use treecast_proto::Announcement;

use super::{State, Versions};
use crate::{files::Spool, lock, tuning::MAX_RECEIVED_SENDS};

impl Versions {
    /// Makes a version of a file that this host has sent to its end, so that it no longer depends on its stream.
    pub async fn add_sent(self: Arc<Self>, spool: Arc<Spool>) {
        self.until_current().await;
        let add = move || {
            let content = ContentId(spool.session.to_wire());
            let result = self.hold(content, &spool, false).map_err(|error| error.to_string());
            let result = result.and_then(|()| self.add(record_of_sent(&spool)?, Some(self.settings.keep_sent)));
            if let Err(reason) = result {
                warn!(stream = spool.announcement.name, reason, "cannot keep a sent file as a version");
            }
        };
        tokio::task::spawn_blocking(add);
    }

    /// Whether late receivers would find this sent file, or a later one, with no help from its stream.
    pub fn takes_over(&self, file: &Announcement) -> bool {
        let needed_until = self.driver.now() + self.settings.keep_sent / 2;
        let lasts = |version: &Version| version.has_content() && version.life.until() > Some(needed_until);
        self.with_catalog(|catalog| {
            let history = catalog.ledger().history(&file.name);
            let version = history.iter().find(|version| version.id().0 == file.session);
            catalog.is_heard() && version.map_or(!history.is_empty(), lasts)
        })
    }

    /// A local receiver has had this version. If it came in a sender's own stream, that is `spool`.
    pub fn on_received(self: &Arc<Self>, id: VersionId, spool: Option<Arc<Spool>>) {
        let content = ContentId(id.0);
        let mut state = lock(&self.state);
        let State { catalog, received, .. } = &mut *state;
        if received.len() >= MAX_RECEIVED_SENDS {
            received.retain(|&id| catalog.ledger().version(id).is_some_and(Version::has_content));
        }
        received.insert(id);
        if let Some(spool) = spool.filter(|_| !catalog.holds(content)) {
            let versions = self.clone();
            // Without it the host only feeds no late receiver.
            self.driver.data_runtime.spawn_blocking(move || _ = versions.hold(content, &spool, false));
        }
    }

    pub fn has_received(&self, id: VersionId) -> bool {
        lock(&self.state).received.contains(&id)
    }
}

/// A sent file's version has its session for an identifier, and so has its content.
fn record_of_sent(spool: &Spool) -> Result<Record, String> {
    let (digest, size) = spool.with_manifest(|manifest| (manifest.digest().cloned(), manifest.bytes()));
    let digest = digest.and_then(|digest| digest[..].try_into().ok()).ok_or("its spool has been deleted")?;
    let announcement = &spool.announcement;
    Ok(Record {
        name: announcement.name.clone(),
        position: Position { sequence: 0, id: VersionId(announcement.session) },
        kind: if announcement.is_folder() { Kind::Folder } else { Kind::File },
        content: ContentId(announcement.session),
        digest,
        size,
        datagrams: announcement.datagrams,
        signature: None,
        rollback_of: None,
        publisher: String::new(),
        published: Duration::ZERO,
        retain: 1,
    })
}
