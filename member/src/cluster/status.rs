//! The driver's requests for the group's status, which the leader answers.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::GroupStatus;
use treecast_swarm::Peer;

use crate::{
    api::Output,
    outbox::Outbox,
    time::{NEVER, Since},
    tuning::{STATUS_PATIENCE, STATUS_RETRY},
    wire::StatusRequest,
};

const NO_LEADER: &str = "the node has no leader: it has not joined the group yet, or is cut off from it";

pub struct StatusRequests {
    pending: BTreeMap<u64, Pending>,
    deadline: Duration,
}

struct Pending {
    request: StatusRequest,
    since: Duration,
}

impl StatusRequests {
    pub fn new() -> Self {
        Self { pending: BTreeMap::new(), deadline: NEVER }
    }

    pub fn ask(&mut self, now: Duration, request: StatusRequest, leader: Option<Peer>, outbox: &mut Outbox) {
        self.pending.insert(request.id, Pending { request, since: now });
        self.ask_all(now, leader, outbox);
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
            let has_expired = now.since(pending.since) >= STATUS_PATIENCE;
            if has_expired {
                outbox.emit(Output::Status { id, status: Err(NO_LEADER.into()) });
            } else if let Some(leader) = leader {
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
