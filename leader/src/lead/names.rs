//! Keeping names unique across clusters. A newcomer is admitted first; its name is then shown to every other leader,
//! and it is dismissed if an older host that is still alive holds it.

use std::time::Duration;

use treecast_proto::{Claim, Contact, Dismiss, HostId, Record, claim::Name, command, message::Body, mix_bytes};

use super::{Context, Every, directory::Directory, roster::dismiss};
use crate::state::contact;

const MAX_DISPUTES: usize = 64;

#[derive(Default)]
pub struct Names {
    fresh: Vec<Name>,
    /// A member whose name was claimed, the claimant's leader, and the claim. Settled by the member's next heartbeat.
    disputes: Vec<(HostId, Contact, Name)>,
    /// A founder is admitted by nobody, so it claims its own name.
    claimed_own: bool,
    flush: Every,
}

fn hash(record: &Record) -> u64 {
    mix_bytes(0, record.name.as_bytes())
}

impl Names {
    pub fn refusal(name: &str) -> Dismiss {
        Dismiss { fatal: format!("the name {name:?} is taken by another host in the group"), ..Dismiss::default() }
    }

    pub fn claim(&mut self, record: &Record) {
        self.fresh.push(Name { hash: hash(record), host: contact(record).id, started_ms: record.started_ms });
    }

    pub fn on_claim(&mut self, cx: &mut Context, from: Contact, claim: Claim) {
        for record in cx.state.members.values() {
            let hash = hash(record);
            for name in claim.names.iter().filter(|name| name.hash == hash) {
                let host = contact(record);
                if claim.taken && name.host == host.id {
                    dismiss(cx, host, Self::refusal(&record.name));
                    cx.propose(command::Body::Evict(host.id));
                } else if !claim.taken && name.host != host.id && record.started_ms < name.started_ms {
                    self.disputes.truncate(MAX_DISPUTES);
                    self.disputes.insert(0, (host.id, from, *name));
                }
            }
        }
    }

    pub fn on_alive(&mut self, cx: &mut Context, host: HostId) {
        for (_, leader, name) in self.disputes.extract_if(.., |dispute| dispute.0 == host) {
            cx.send(leader, Body::Claim(Claim { names: vec![name], taken: true }));
        }
    }

    pub fn tick(&mut self, cx: &mut Context, directory: &Directory) {
        // The more leaders there are to tell, the more names wait to be told together.
        let period = Duration::from_millis(200 + 20 * directory.len() as u64);
        if !directory.is_synced(cx) || !self.flush.due(cx.now, period) {
            return;
        }
        if !std::mem::replace(&mut self.claimed_own, true)
            && let Some(own) = cx.state.members.get(&cx.me.id)
        {
            self.claim(own);
        }
        if !self.fresh.is_empty() {
            let names = std::mem::take(&mut self.fresh);
            directory.broadcast(cx, &Body::Claim(Claim { names, taken: false }));
        }
    }
}
