//! Who is in the cluster: admission, heartbeats and eviction.
//!
//! A member that is silent for a while, or whose connection breaks, becomes *suspect* and is planned around. Its next
//! heartbeat clears it. If it stays silent it is evicted.

use std::{collections::BTreeMap, time::Duration};

use super::context::{Context, Outbox};
use crate::{
    model::{Command, Dismissal, EdgeReport, Heartbeat, HostId, Member, Peer},
    tuning::{EVICT_AFTER, FIRST_ANSWER, LONGEST_TICK_GAP, PROPOSE_AGAIN, SUSPECT_AFTER},
};

pub struct Roster {
    members: BTreeMap<HostId, Presence>,
    proposals: Proposals,
    /// Joiners whose name or address a member holds, and when they first asked.
    rivals: BTreeMap<HostId, Duration>,
    last_tick: Duration,
}

/// What a member's heartbeats have said.
struct Presence {
    heard: Duration,
    is_suspect: bool,
    carries_chunks: Option<bool>,
    edges: Vec<EdgeReport>,
}

/// Who a heartbeat turned out to be from.
#[derive(Debug, PartialEq)]
pub enum Sender {
    Member {
        was_suspect: bool,
    },
    /// A joiner whose admission has just been proposed. The other leaders have yet to hear of its name.
    Newcomer,
    /// It was turned away, or has to ask again.
    Outsider,
}

/// What a tick has made of the members' silence.
#[derive(Default)]
pub struct Silence {
    pub has_new_suspect: bool,
    pub evicted: Vec<Peer>,
}

impl Presence {
    fn heard_at(heard: Duration) -> Self {
        Self { heard, is_suspect: false, carries_chunks: None, edges: Vec::new() }
    }

    /// Says whether that is news.
    fn suspect(&mut self) -> bool {
        !std::mem::replace(&mut self.is_suspect, true)
    }
}

impl Roster {
    pub fn new(cx: &Context) -> Self {
        let heard = cx.now.saturating_sub(SUSPECT_AFTER - FIRST_ANSWER);
        Self {
            members: cx.state.members.keys().map(|&host| (host, Presence::heard_at(heard))).collect(),
            proposals: Proposals::default(),
            rivals: BTreeMap::new(),
            last_tick: cx.now,
        }
    }

    /// Takes in the admissions and evictions that have been committed.
    pub fn follow_members(&mut self, cx: &Context) {
        self.members.retain(|&host, _| cx.state.is_member(host));
        for &host in cx.state.members.keys() {
            self.members.entry(host).or_insert_with(|| Presence::heard_at(cx.now));
        }
    }

    pub fn is_suspect(&self, host: HostId) -> bool {
        self.members.get(&host).is_some_and(|presence| presence.is_suspect)
    }

    /// A host of release 0.1 does not. `None` until the host has sent a heartbeat as a member.
    pub fn carries_chunks(&self, host: HostId) -> Option<bool> {
        self.members.get(&host)?.carries_chunks
    }

    /// What a member last said of the edges into it.
    pub fn edges_into(&self, host: HostId) -> &[EdgeReport] {
        self.members.get(&host).map_or(&[], |presence| &presence.edges)
    }

    /// Says whether that makes a member suspect.
    pub fn on_link_down(&mut self, host: HostId) -> bool {
        self.members.get_mut(&host).is_some_and(Presence::suspect)
    }

    pub fn on_heartbeat(&mut self, cx: &Context, from: Peer, heartbeat: Heartbeat, out: &mut Outbox) -> Sender {
        if heartbeat.cluster.is_some_and(|cluster| cluster != cx.cluster) {
            // That tells the sender that this host has left the cluster which the two were in.
            out.send(from, cx.dismissal(Dismissal::NotAMember));
            return Sender::Outsider;
        }
        let Some(held) = cx.state.members.get(&from.id) else {
            if let Some(joiner) = heartbeat.record.filter(|_| heartbeat.cluster.is_none()) {
                return self.admit(cx, *joiner, out);
            }
            out.send(from, cx.dismissal(Dismissal::NotAMember));
            return Sender::Outsider;
        };
        if let Some(record) = heartbeat.record.filter(|record| record.revision != held.revision) {
            self.proposals.admit(cx.now, *record, out);
        }
        let was_suspect = self.is_suspect(from.id);
        let carries_chunks = Some(heartbeat.carries_chunks);
        self.members.insert(from.id, Presence { carries_chunks, edges: heartbeat.edges, ..Presence::heard_at(cx.now) });
        Sender::Member { was_suspect }
    }

    fn admit(&mut self, cx: &Context, joiner: Member, out: &mut Outbox) -> Sender {
        // A crowd may overfill the cluster by half. The rest ask again after the split.
        let most_members = cx.policy.max_cluster_size * 3 / 2 + 2;
        if cx.state.members.len() + self.proposals.0.len() >= most_members {
            return Sender::Outsider;
        }
        for holder in cx.state.members.values() {
            let has_name = holder.name == joiner.name;
            // A host that comes back with an empty data directory is a new host at the old one's address.
            let has_address = joiner.peer.is_dialable() && holder.peer.address() == joiner.peer.address();
            if !has_name && !has_address {
                continue;
            }
            let first_asked = *self.rivals.entry(joiner.id()).or_insert(cx.now);
            let heard = self.members.get(&holder.id()).map_or(cx.now, |presence| presence.heard);
            if has_name && heard > first_asked {
                out.send(joiner.peer, cx.dismissal(Dismissal::NameTaken(joiner.name)));
                return Sender::Outsider;
            }
            let may_be_alive = !has_address && cx.since(heard) < SUSPECT_AFTER;
            if holder.id() == cx.me.id || may_be_alive {
                return Sender::Outsider;
            }
            self.proposals.evict(cx.now, holder.id(), out);
        }
        let is_repeat = self.proposals.0.contains_key(&joiner.id());
        let sender = if is_repeat { Sender::Outsider } else { Sender::Newcomer };
        self.proposals.admit(cx.now, joiner, out);
        sender
    }

    pub fn tick(&mut self, cx: &Context, out: &mut Outbox) -> Silence {
        // While this host was paused it could not have heard anybody.
        let local_pause = cx.since(self.last_tick).saturating_sub(LONGEST_TICK_GAP);
        self.last_tick = cx.now;
        self.proposals.forget_lost(cx.now);
        self.rivals.retain(|_, first_asked| cx.since(*first_asked) < EVICT_AFTER);

        let mut silence = Silence::default();
        for member in cx.state.members.values().filter(|member| member.id() != cx.me.id) {
            let Some(presence) = self.members.get_mut(&member.id()) else { continue };
            presence.heard = cx.now.min(presence.heard + local_pause);
            let silent_for = cx.since(presence.heard);
            if silent_for >= SUSPECT_AFTER {
                silence.has_new_suspect |= presence.suspect();
            }
            // A leaver keeps its vote until that has been taken out, as the others may need it to do so.
            if member.leaving && !cx.is_voter(member) {
                out.send(member.peer, cx.dismissal(Dismissal::NotAMember));
                self.proposals.evict(cx.now, member.id(), out);
            } else if silent_for >= EVICT_AFTER {
                silence.evicted.push(member.peer);
                if self.proposals.evict(cx.now, member.id(), out) {
                    tracing::warn!(host = member.name, "evicting a silent member");
                }
            }
        }
        silence
    }
}

/// The change last proposed for each host, and when. It is not proposed again while it may still commit.
#[derive(Default)]
struct Proposals(BTreeMap<HostId, (Change, Duration)>);

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Admit { revision: u64 },
    Evict,
}

impl Proposals {
    fn admit(&mut self, now: Duration, member: Member, out: &mut Outbox) {
        if self.record(now, member.id(), Change::Admit { revision: member.revision }) {
            out.propose(Command::Admit(member));
        }
    }

    /// Says whether that was not proposed already.
    fn evict(&mut self, now: Duration, host: HostId, out: &mut Outbox) -> bool {
        let is_new = self.record(now, host, Change::Evict);
        if is_new {
            out.propose(Command::Evict(host));
        }
        is_new
    }

    /// Says whether the change is new.
    fn record(&mut self, now: Duration, host: HostId, change: Change) -> bool {
        let is_new = self.0.get(&host).is_none_or(|&(last, _)| last != change);
        if is_new {
            self.0.insert(host, (change, now));
        }
        is_new
    }

    fn forget_lost(&mut self, now: Duration) {
        self.0.retain(|_, &mut (_, proposed)| now < proposed + PROPOSE_AGAIN);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{fixtures::*, tuning::TICK};

    fn run(world: &mut World, roster: &mut Roster, span: Duration) -> Vec<Command> {
        let mut out = Outbox::default();
        for _ in 0..span.as_millis() / TICK.as_millis() {
            world.now += TICK;
            roster.tick(&world.cx(), &mut out);
        }
        out.commands
    }

    fn heartbeat(world: &World, roster: &mut Roster, from: u64) -> Sender {
        let heartbeat = Heartbeat { cluster: Some(HERE), ..Heartbeat::default() };
        roster.on_heartbeat(&world.cx(), peer(from), heartbeat, &mut Outbox::default())
    }

    fn join(world: &World, roster: &mut Roster, joiner: &Member) -> Outbox {
        let mut out = Outbox::default();
        let heartbeat = Heartbeat { record: Some(Box::new(joiner.clone())), ..Heartbeat::default() };
        roster.on_heartbeat(&world.cx(), joiner.peer, heartbeat, &mut out);
        out
    }

    #[test]
    fn a_silent_member_is_suspected_cleared_by_a_heartbeat_and_at_last_evicted() {
        let mut world = World::of(2);
        let mut roster = Roster::new(&world.cx());
        run(&mut world, &mut roster, SUSPECT_AFTER);
        assert_eq!(heartbeat(&world, &mut roster, 2), Sender::Member { was_suspect: true });
        assert!(!roster.is_suspect(host(2)));
        assert_eq!(run(&mut world, &mut roster, EVICT_AFTER - TICK), []);
        assert_eq!(run(&mut world, &mut roster, TICK), [Command::Evict(host(2))]);
    }

    #[test]
    fn a_pause_of_the_leader_is_not_held_against_its_members() {
        let mut world = World::of(2);
        let mut roster = Roster::new(&world.cx());
        world.now += 10 * EVICT_AFTER;
        assert_eq!(run(&mut world, &mut roster, TICK), []);
        assert!(!roster.is_suspect(host(2)));
    }

    #[test]
    fn a_joiner_is_refused_the_name_of_a_member_that_proves_to_be_alive() {
        let mut world = World::of(2);
        let mut roster = Roster::new(&world.cx());
        let rival = Member { name: member(2).name, ..member(3) };
        assert_eq!(sent(join(&world, &mut roster, &rival)), []);
        world.now += TICK;
        heartbeat(&world, &mut roster, 2);
        let refusal = world.cx().dismissal(Dismissal::NameTaken(member(2).name));
        assert_eq!(sent(join(&world, &mut roster, &rival)), [(3, refusal)]);
    }

    #[test]
    fn a_joiner_takes_the_name_of_a_member_that_has_fallen_silent() {
        let mut world = World::of(2);
        let mut roster = Roster::new(&world.cx());
        let rival = Member { name: member(2).name, ..member(3) };
        run(&mut world, &mut roster, SUSPECT_AFTER);
        assert_eq!(join(&world, &mut roster, &rival).commands, [Command::Evict(host(2)), Command::Admit(rival)]);
    }
}
