//! Serving held content as an ordinary file, so that the hosts that fetch it at the same time feed each other.

use std::sync::Arc;

use treecast_catalog::{Stream, Version};
use treecast_member::Input;
use treecast_proto::Announcement;
use treecast_swarm::{Event, Manifest};

use crate::{
    driver::Driver,
    files::{HeldFolder, Spool},
};

/// How much of a name a stream's name has room for, beside the version's number and the session.
const NAME_BYTES: usize = 210;

/// Lists the content's chunks again under a new session and this host's signature, and announces that.
pub fn start(driver: &Arc<Driver>, folder: &HeldFolder, version: &Version, held: &Spool) -> Option<Stream> {
    let session = crate::new_session();
    let record = &version.record;
    let name = format!("{}@{}#{session}", &record.name[..record.name.floor_char_boundary(NAME_BYTES)], version.number);
    let mut announcement = Announcement {
        session: session.to_wire(),
        name: name.clone(),
        source: Some(driver.contact),
        source_name: driver.name.clone(),
        signer: driver.signer.public(),
        lanes: 1,
        size: Some(record.size),
        ..Announcement::default()
    };
    announcement.mark_chunked(None);

    let spool = Arc::new(folder.new_spool(announcement.clone()));
    for page in held.with_manifest(Manifest::clone).pages() {
        let page = page.for_session(session, |body| driver.signer.sign_page(body));
        if spool.add_page(Arc::new(page), &[]).is_err() {
            break;
        }
    }
    if !spool.is_whole() {
        spool.delete();
        return None;
    }
    driver.spools.adopt(spool.clone());
    driver.with(|state| {
        state.input(Input::Announce(announcement));
        for (page, held) in spool.pages() {
            state.input(Input::File { session, event: Event::PageStored { page, held } });
        }
    });
    Some(Stream { session, name })
}

/// The name that a file is a version of, whether it comes from its sender or from a holder.
pub fn name_of_version(announcement: &Announcement) -> &str {
    let suffix = format!("#{:016x}", announcement.session);
    let served = announcement.name.strip_suffix(&suffix).and_then(|rest| rest.rsplit_once('@'));
    served.map_or(&announcement.name, |(name, _number)| name)
}
