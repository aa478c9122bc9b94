//! Fetching the manifest: in order, from one parent at a time, and only a little ahead of the chunks.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use treecast_proto::id::HostId;

use super::parent::Parent;
use crate::{
    holdings::Holdings,
    manifest::Page,
    tuning::{LISTED_AHEAD_CHUNKS, PAGE_PATIENCE, PAGES_IN_FLIGHT},
};

#[derive(Default)]
pub struct Pages {
    /// The first page that has not been handed to the driver.
    next: u32,
    /// Pages that overtook it, on another connection.
    early: BTreeMap<u32, Arc<Page>>,
    request: Option<PageRequest>,
    /// The parent that last left a request unanswered, and when it may be asked again.
    failed: Option<(HostId, Duration)>,
}

/// The pages from `next` up to `end` are expected from one parent.
struct PageRequest {
    parent: HostId,
    end: u32,
    overdue_at: Duration,
}

impl Pages {
    /// The pages to ask `parent` for now.
    pub fn pick(&mut self, now: Duration, parent: &Parent, holdings: &Holdings) -> Vec<u32> {
        self.next = self.next.max(holdings.manifest.page_count());
        self.request.take_if(|request| request.end <= self.next);
        if let Some(overdue) = self.request.take_if(|request| now >= request.overdue_at) {
            self.failed = Some((overdue.parent, now + PAGE_PATIENCE / 2));
        }
        let host = parent.peer.id;
        let has_failed = self.failed.is_some_and(|(failed, until)| failed == host && now < until);
        let is_others_turn = self.request.as_ref().is_some_and(|request| request.parent != host);
        if has_failed || is_others_turn || holdings.missing() >= LISTED_AHEAD_CHUNKS {
            return Vec::new();
        }
        let start = self.request.as_ref().map_or(self.next, |request| request.end);
        let end = parent.pages.min(holdings.manifest.page_count() + PAGES_IN_FLIGHT);
        if start < end {
            let patience = PAGE_PATIENCE + 2 * parent.meter.time_to_get(parent.requested_bytes());
            let overdue_at = self.request.as_ref().map_or(now + patience, |request| request.overdue_at);
            self.request = Some(PageRequest { parent: host, end, overdue_at });
        }
        (start..end).collect()
    }

    /// Gives the pages that are now next in order.
    pub fn on_page(&mut self, now: Duration, page: Arc<Page>, holdings: &Holdings) -> Vec<Arc<Page>> {
        self.next = self.next.max(holdings.manifest.page_count());
        if (self.next..self.next + PAGES_IN_FLIGHT).contains(&page.number()) {
            self.early.insert(page.number(), page);
        }
        let mut in_order = Vec::new();
        while let Some(page) = self.early.remove(&self.next) {
            in_order.push(page);
            self.next += 1;
        }
        if let Some(request) = self.request.as_mut().filter(|_| !in_order.is_empty()) {
            request.overdue_at = request.overdue_at.max(now + PAGE_PATIENCE);
        }
        in_order
    }

    /// What was asked of this parent will not come.
    pub fn on_parent_lost(&mut self, host: HostId) {
        self.request.take_if(|request| request.parent == host);
    }
}
