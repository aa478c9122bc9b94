//! Which members take part in a stream, and how their receivers are doing.

use std::collections::BTreeSet;

use treecast_proto::CARRIES_CHUNKS;

use crate::{
    lead::{context::Context, roster::Roster},
    model::{HostId, Member, ReceiverOutcome, ReceiverState, Stream, Want},
    plan::Host,
};

#[derive(Default)]
pub struct Participants {
    /// Whether any member sends, receives or holds the stream.
    pub is_wanted: bool,
    /// Whether data is still due to any.
    pub is_running: bool,
    /// Those to plan for: the living among them, and a relay if they need one.
    pub hosts: Vec<Host>,
    pub outcomes: Vec<ReceiverOutcome>,
}

impl Participants {
    /// Waiting receivers take only the newest session of their name.
    pub fn gather(
        cx: &Context,
        stream: &Stream,
        is_newest: bool,
        roster: &Roster,
        weak_hosts: &BTreeSet<HostId>,
    ) -> Self {
        let mut all = Self::default();
        if stream.is_aborted() {
            return all;
        }
        let mut idle = Vec::new();
        for member in cx.state.members.values() {
            let carried = member.streams.iter().find(|carried| carried.session == stream.session);
            let wants_it = |want: &Want| want.name == stream.name() && want.skip != Some(stream.session);
            let is_waiting = is_newest && member.wants.iter().any(wants_it);
            let receivers =
                if is_waiting { Some(ReceiverState::Receiving) } else { carried.and_then(|carried| carried.receivers) };
            let is_receiving = receivers == Some(ReceiverState::Receiving);
            let carries_chunks = roster.carries_chunks(member.id()).filter(|_| stream.uses_mesh());
            if let Some(state) = receivers {
                let reason = match carried {
                    _ if is_receiving && carries_chunks == Some(true) => CARRIES_CHUNKS,
                    Some(carried) => &carried.reason,
                    None => "",
                };
                all.outcomes.push(ReceiverOutcome { host: member.name.clone(), state, reason: reason.into() });
            }

            let is_source = stream.source.id == member.id();
            let holds_file = receivers == Some(ReceiverState::Done) && !stream.is_live();
            let storage_failed = carried.is_some_and(|carried| carried.storage_failed);
            let takes_part = is_source || !storage_failed && (is_receiving || holds_file);
            all.is_wanted |= takes_part;
            all.is_running |= is_receiving || is_source && !stream.is_finished();

            let is_present = !roster.is_suspect(member.id()) && !member.leaving;
            if is_present && !storage_failed && carries_chunks != Some(false) {
                let list = if takes_part { &mut all.hosts } else { &mut idle };
                list.push(planned_host(cx, member, weak_hosts));
            }
        }
        all.recruit_relay(cx, idle);
        all
    }

    /// Without a relay, every receiver here would take its own copy from outside.
    fn recruit_relay(&mut self, cx: &Context, mut idle: Vec<Host>) {
        if cx.policy.leaders_relay {
            idle.retain(|host| self.is_wanted && host.leads);
        } else {
            let lacks_relay = self.hosts.len() > 1 && !self.hosts.iter().any(|host| host.relay);
            idle.retain(|host| lacks_relay && host.relay);
        }
        self.hosts.extend(idle.into_iter().max_by_key(|host| Some(host.id) == cx.state.gateway));
    }

    /// The source, if it is among the hosts.
    pub fn source(&self, stream: &Stream) -> Option<HostId> {
        self.hosts.iter().map(|host| host.id).find(|&host| host == stream.source.id)
    }

    /// The only host that may carry data between clusters, if the policy names one and it is among the hosts.
    pub fn border(&self, cx: &Context) -> Option<HostId> {
        self.hosts.iter().find(|host| cx.policy.leaders_relay && host.leads).map(|host| host.id)
    }
}

fn planned_host(cx: &Context, member: &Member, weak_hosts: &BTreeSet<HostId>) -> Host {
    Host {
        id: member.id(),
        name: member.name.clone(),
        site: member.site(),
        relay: member.can_relay(),
        weak: weak_hosts.contains(&member.id()),
        leads: member.id() == cx.me.id,
        max_children: member.max_children,
        upload_cap: member.upload_cap,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, model::Command};

    #[test]
    fn two_receivers_that_may_not_relay_get_an_idle_member_as_their_relay() {
        let mut world = World::of(4);
        let stream = live_stream(20);
        for number in [3, 4] {
            let wants = vec![Want { name: stream.name().into(), skip: None }];
            world.state.apply(Command::Admit(Member { relay: false, wants, ..member(number) }));
        }
        let hosts = |is_newest| {
            let all =
                Participants::gather(&world.cx(), &stream, is_newest, &Roster::new(&world.cx()), &BTreeSet::new());
            Vec::from_iter(all.hosts.iter().map(|host| host.id))
        };
        assert_eq!(hosts(true), [3, 4, 1].map(host));
        assert_eq!(hosts(false), []);
    }
}
