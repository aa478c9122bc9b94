//! The content that this host lacks and wants. It asks its leader where to fetch each.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_proto::{
    Contact,
    catalog_message::{Body, Find},
};

use crate::{
    api::{Output, Stream},
    outbox::Outbox,
    tuning::{FIND_PERIOD, REFIND_PERIOD},
    version::ContentId,
};

#[derive(Default)]
pub struct Wants(BTreeMap<ContentId, Want>);

struct Want {
    /// What the driver is receiving.
    stream: Option<Stream>,
    /// When to ask the leader next. Asking also keeps the stream alive.
    due: Duration,
}

impl Wants {
    /// Makes these the wanted ones.
    pub fn set(&mut self, now: Duration, wanted: &BTreeSet<ContentId>, out: &mut Outbox) {
        for (content, _) in self.0.extract_if(.., |content, _| !wanted.contains(content)) {
            out.emit(Output::StopFetch(content));
        }
        for &content in wanted {
            self.0.entry(content).or_insert(Want { stream: None, due: now });
        }
    }

    /// A receiver has come, which should not wait out the pause after a search that found nothing.
    pub fn hurry(&mut self, now: Duration, content: ContentId) {
        if let Some(want) = self.0.get_mut(&content) {
            want.due = now;
        }
    }

    pub fn on_found(&mut self, now: Duration, content: ContentId, found: Option<Stream>, out: &mut Outbox) {
        let Some(want) = self.0.get_mut(&content) else { return };
        match found {
            Some(stream) if want.stream.as_ref() == Some(&stream) => {}
            Some(stream) => {
                want.stream = Some(stream.clone());
                want.due = want.due.min(now + FIND_PERIOD);
                out.emit(Output::Fetch { content, stream });
            }
            None => {
                want.due = now + REFIND_PERIOD;
                out.emit(Output::Unavailable(content));
            }
        }
    }

    pub fn on_fetch_failed(&mut self, content: ContentId) {
        if let Some(want) = self.0.get_mut(&content) {
            want.stream = None;
        }
    }

    pub fn tick(&mut self, now: Duration, leader: Contact, out: &mut Outbox) {
        for (content, want) in self.0.iter_mut().filter(|(_, want)| want.due <= now) {
            want.due = now + FIND_PERIOD;
            out.send(leader, Body::Find(Find { content: content.0 }));
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.0.values().map(|want| want.due).min()
    }
}
