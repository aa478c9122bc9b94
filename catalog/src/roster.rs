//! Whom a leader's catalog knows: its cluster's members, and the leaders of neighbouring clusters.
//!
//! Both make themselves known, so hosts of a release that has no catalog are never counted on.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{
    Contact, HostUptake, Nominee, Uptake,
    catalog_message::{CheckIn, Greeting},
    id::{ClusterId, HostId},
    mix,
};

use crate::tuning::{MAX_PEERS, MAX_UPTAKES, NOMINEES_PER_CLUSTER, OFFLINE_MEMORY, PEER_SILENCE};

pub struct Roster {
    pub cluster: ClusterId,
    /// When this host began to lead.
    pub since: Duration,
    /// By name, so that a host with a new identity replaces its old self.
    members: BTreeMap<String, Member>,
    neighbours: BTreeMap<HostId, Neighbour>,
}

struct Member {
    contact: Contact,
    heard: Duration,
    may_keep: bool,
    lasting: bool,
    revision: u64,
    uptakes: Vec<Uptake>,
}

struct Neighbour {
    contact: Contact,
    heard: Duration,
    nominees: Vec<Nominee>,
}

fn is_recent(heard: Duration, now: Duration) -> bool {
    now.saturating_sub(heard) < PEER_SILENCE
}

impl Roster {
    pub fn new(cluster: ClusterId, now: Duration) -> Self {
        Self { cluster, since: now, members: BTreeMap::new(), neighbours: BTreeMap::new() }
    }

    /// Gives the revision of the member's uptakes that the leader has.
    pub fn on_check_in(&mut self, now: Duration, from: Contact, mut check_in: CheckIn) -> u64 {
        let earlier = self.members.remove(&check_in.host).filter(|member| member.contact == from);
        check_in.uptakes.truncate(MAX_UPTAKES);
        let (revision, uptakes) = match earlier {
            _ if check_in.has_uptakes => (check_in.revision, check_in.uptakes),
            Some(earlier) => (earlier.revision, earlier.uptakes),
            None => (0, Vec::new()),
        };
        let CheckIn { host, may_keep, lasting, .. } = check_in;
        self.members.insert(host, Member { contact: from, heard: now, may_keep, lasting, revision, uptakes });
        revision
    }

    pub fn on_greeting(&mut self, now: Duration, from: Contact, greeting: &Greeting) {
        let Some(id) = HostId::from_wire(from.id) else { return };
        if self.neighbours.len() < MAX_PEERS || self.neighbours.contains_key(&id) {
            let nominees = greeting.nominees.iter().take(NOMINEES_PER_CLUSTER).copied().collect();
            self.neighbours.insert(id, Neighbour { contact: from, heard: now, nominees });
        }
    }

    pub fn forget_silent(&mut self, now: Duration) {
        self.neighbours.retain(|_, neighbour| is_recent(neighbour.heard, now));
        let memory = if self.members.len() > MAX_PEERS { PEER_SILENCE } else { OFFLINE_MEMORY };
        self.members.retain(|_, member| {
            let is_missed = !member.uptakes.is_empty() && now.saturating_sub(member.heard) < memory;
            is_recent(member.heard, now) || is_missed
        });
    }

    fn present(&self, now: Duration) -> impl Iterator<Item = &Member> {
        self.members.values().filter(move |member| is_recent(member.heard, now))
    }

    /// The leader itself is one of them.
    pub fn members(&self, now: Duration) -> impl Iterator<Item = Contact> {
        self.present(now).map(|member| member.contact)
    }

    pub fn neighbours(&self) -> impl Iterator<Item = Contact> {
        self.neighbours.values().map(|neighbour| neighbour.contact)
    }

    /// Whether it has heard from another cluster if there is one, or has waited long enough.
    pub fn knows_neighbours(&self, now: Duration, has_others: bool) -> bool {
        !has_others || !self.neighbours.is_empty() || !is_recent(self.since, now)
    }

    /// The members that could keep a version, in an order that stays the same as others come and go.
    pub fn own_nominees(&self, now: Duration) -> Vec<Nominee> {
        let cluster = self.cluster.to_wire();
        let mut able: Vec<_> = self.present(now).filter(|member| member.may_keep).collect();
        able.sort_by_key(|member| (!member.lasting, mix(0, member.contact.id)));
        able.iter().map(|member| Nominee { contact: Some(member.contact), cluster, lasting: member.lasting }).collect()
    }

    /// The same, and those that neighbours have offered.
    pub fn all_nominees(&self, now: Duration) -> Vec<Nominee> {
        let mut nominees = self.own_nominees(now);
        nominees.extend(self.neighbours.values().flat_map(|neighbour| &neighbour.nominees));
        nominees
    }

    /// How the members' receivers stand with one name, or with all.
    pub fn uptakes(&self, now: Duration, name: Option<&str>) -> Vec<HostUptake> {
        let mut listed = Vec::new();
        for (host, member) in &self.members {
            let offline = !is_recent(member.heard, now);
            for uptake in member.uptakes.iter().filter(|uptake| name.is_none_or(|name| uptake.name == name)) {
                listed.push(HostUptake { host: host.clone(), uptake: Some(uptake.clone()), offline });
            }
        }
        listed
    }
}
