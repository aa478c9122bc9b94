//! The driver's requests for the group's status, which the leader answers.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::GroupStatus;
use treecast_swarm::Peer;

use crate::{
    api::Output,
    outbox::Outbox,
    time::{NEVER, Since},
    tuning::{LARGE_STATUS_PATIENCE, STATUS_PATIENCE, STATUS_RETRY},
    wire::StatusRequest,
};

const NO_LEADER: &str = "the node has no leader: it has not joined the group yet, or is cut off from it";
const TOO_SLOW: &str = "the group is large, and its status did not come in time";

pub struct StatusRequests {
    pending: BTreeMap<u64, Pending>,
    deadline: Duration,
}

struct Pending {
    request: StatusRequest,
    since: Duration,
    /// The leader that has said that it will take long. Asking it again would only make it start over.
    gatherer: Option<Peer>,
}

impl StatusRequests {
    pub fn new() -> Self {
        Self { pending: BTreeMap::new(), deadline: NEVER }
    }

    pub fn ask(&mut self, now: Duration, request: StatusRequest, leader: Option<Peer>, outbox: &mut Outbox) {
        self.pending.insert(request.id, Pending { request, since: now, gatherer: None });
        self.ask_all(now, leader, outbox);
    }

    pub fn on_under_way(&mut self, id: u64, leader: Peer) {
        if let Some(pending) = self.pending.get_mut(&id) {
            pending.gatherer = Some(leader);
        }
    }

    pub fn on_reply(&mut self, id: u64, status: GroupStatus, outbox: &mut Outbox) {
        if self.pending.remove(&id).is_some() {
            outbox.emit(Output::Status { id, status: Ok(status) });
        }
    }

    pub fn deadline(&self) -> Duration {
        self.deadline
    }

    pub fn tick(&mut self, now: Duration, leader: Option<Peer>, outbox: &mut Outbox) {
        if self.deadline <= now {
            self.ask_all(now, leader, outbox);
        }
    }

    fn ask_all(&mut self, now: Duration, leader: Option<Peer>, outbox: &mut Outbox) {
        self.pending.retain(|&id, pending| {
            let (patience, reason) = if pending.gatherer.is_some() {
                (LARGE_STATUS_PATIENCE, TOO_SLOW)
            } else {
                (STATUS_PATIENCE, NO_LEADER)
            };
            let has_expired = now.since(pending.since) >= patience;
            if has_expired {
                outbox.emit(Output::Status { id, status: Err(reason.into()) });
            } else if let Some(leader) = leader.filter(|&leader| pending.gatherer != Some(leader)) {
                outbox.send(leader, pending.request);
            }
            !has_expired
        });
        self.deadline = if self.pending.is_empty() { NEVER } else { now + STATUS_RETRY };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{ME, START, drain, peer, sent};

    #[test]
    fn a_leader_that_says_that_it_is_gathering_is_waited_for_and_not_asked_again() {
        let mut outbox = Outbox::new(ME.id);
        let mut requests = StatusRequests::new();
        requests.ask(START, StatusRequest { id: 4, routes: false }, None, &mut outbox);
        requests.on_under_way(4, peer(2));
        requests.tick(START + STATUS_PATIENCE, Some(peer(2)), &mut outbox);
        assert!(drain(&mut outbox).is_empty());

        requests.tick(START + LARGE_STATUS_PATIENCE, Some(peer(2)), &mut outbox);
        assert!(matches!(drain(&mut outbox)[..], [Output::Status { id: 4, status: Err(_) }]));
    }

    #[test]
    fn a_request_goes_to_whoever_leads_now_and_fails_in_the_end_if_none_answers() {
        let mut outbox = Outbox::new(ME.id);
        let mut requests = StatusRequests::new();
        let request = StatusRequest { id: 4, routes: false };
        requests.ask(START, request, None, &mut outbox);
        requests.tick(requests.deadline(), Some(peer(2)), &mut outbox);
        assert_eq!(sent(&mut outbox), [(peer(2), request.into())]);

        requests.tick(START + STATUS_PATIENCE, Some(peer(2)), &mut outbox);
        assert!(matches!(drain(&mut outbox)[..], [Output::Status { id: 4, status: Err(_) }]));
        assert_eq!(requests.deadline(), NEVER);
    }
}
