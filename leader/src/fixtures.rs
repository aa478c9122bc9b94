//! Small things that the tests build their stories from. Host 1 leads cluster 1, and host 10 n leads cluster n.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;
use treecast_proto::{Announcement, Hop, Ip};

use crate::{
    Hints, Policy, SummaryPool,
    lead::{Context, Directory, Effect, Outbox},
    model::{
        Bandwidth, ClusterId, ClusterReport, Command, Contact, EdgeReport, HostId, HostRoute, Mbps, Measurements,
        Member, Outgoing, Peer, Place, SessionId, Stream, Summary, Term, Trace, Traced, Version,
    },
    plan::Host,
    state::State,
};

pub const HERE: ClusterId = cluster(1);
pub const SESSION: SessionId = SessionId::from_wire(7).unwrap();
pub const TERM: Term = Term(1);
pub const START: Duration = Duration::from_secs(1000);

pub const fn host(number: u64) -> HostId {
    HostId::from_wire(number).unwrap()
}

pub const fn cluster(number: u64) -> ClusterId {
    ClusterId::from_wire(number).unwrap()
}

pub fn peer(number: u64) -> Peer {
    Peer::new(Contact::new(number, SocketAddr::new(Ipv4Addr::LOCALHOST.into(), number as u16))).unwrap()
}

pub fn rng() -> Pcg64Mcg {
    Pcg64Mcg::seed_from_u64(1)
}

/// The lower its number, the longer it has been up.
pub fn member(number: u64) -> Member {
    Member {
        peer: peer(number),
        name: format!("h{number}"),
        zone: String::new(),
        relay: true,
        max_children: 8,
        upload_cap: None,
        started_ms: number,
        raft_id: number,
        revision: 1,
        leaving: false,
        probes_bandwidth: true,
        wants: Vec::new(),
        streams: Vec::new(),
        sources: Vec::new(),
    }
}

/// A cluster of hosts 1, 2, …
pub fn state_of(members: u64) -> State {
    let mut state = State::founded_by(member(1), Place::default());
    (2..=members).for_each(|number| state.apply(Command::Admit(member(number))));
    state
}

/// Router zero is silent.
pub fn trace(routers: &[u64]) -> Trace {
    let hop = |&low: &u64| Hop { address: (low != 0).then_some(Ip { high: 0, low }), rtt_us: 0 };
    Trace { routers: routers.iter().map(hop).collect(), counted: true, rtt_us: 1000 }
}

/// A rate of zero means that it was only traced.
pub fn measured(routers: &[u64], mbps: f64) -> Measurements {
    let bandwidth = Mbps::from_wire(mbps).map(|rate| Bandwidth { rate, probes: 1, at_ms: 0 });
    Measurements { traced: Some(Traced { trace: trace(routers), at_ms: 0 }), bandwidth, starvation: None }
}

pub fn host_route(from: u64, to: u64, routers: &[u64], mbps: f64) -> HostRoute {
    HostRoute { from: host(from), to: host(to), measured: measured(routers, mbps) }
}

pub fn planned_host(number: u64) -> Host {
    Host {
        id: host(number),
        name: format!("h{number}"),
        site: 0,
        relay: true,
        weak: false,
        leads: false,
        max_children: 32,
        upload_cap: None,
    }
}

pub fn live_stream(source: u64) -> Stream {
    let announcement = Announcement {
        session: SESSION.to_wire(),
        name: "news".into(),
        source: Some(peer(source).into()),
        live: true,
        lanes: 1,
        ..Announcement::default()
    };
    Stream::new(announcement).unwrap()
}

pub fn edge_report(parent: HostId, child: HostId, mbps: f32) -> EdgeReport {
    EdgeReport {
        session: SESSION,
        lane: 0,
        parent: Some(parent),
        child,
        mbps,
        lag_blocks: 0,
        busy_mbps: 0.0,
        saturated: false,
    }
}

/// From a cluster that wants the stream and has measured nothing.
pub fn cluster_report(number: u64) -> ClusterReport {
    ClusterReport { wanted: true, spare_children: 8, ..ClusterReport::unwanted(SESSION, cluster(number)) }
}

/// A cluster of two supernodes.
pub fn summary(number: u64) -> Summary {
    Summary {
        cluster: cluster(number),
        version: Version { term: TERM, serial: 1, gone: false },
        leader: peer(10 * number),
        supernodes: vec![peer(10 * number), peer(10 * number + 1)],
        heir: None,
        place: Place::default(),
        gateway: None,
        measured: false,
        assists: true,
        size: 2,
        downlink: None,
        streams: Vec::new(),
    }
}

/// That of cluster 1, which has just heard of these others.
pub fn directory_of(others: &[u64]) -> Directory {
    let own = Summary { leader: peer(1), supernodes: vec![peer(1)], ..summary(1) };
    let mut directory = Directory::new(START, own, SummaryPool::default());
    for &number in others {
        directory.record(START, &summary(number));
    }
    directory
}

/// All that a [`Context`] borrows.
pub struct World {
    pub now: Duration,
    pub state: State,
    pub policy: Policy,
    pub hints: Hints,
}

impl World {
    /// Host 1 is the only voter.
    pub fn of(members: u64) -> Self {
        Self { now: START, state: state_of(members), policy: Policy::default(), hints: Hints::default() }
    }

    pub fn cx(&self) -> Context<'_> {
        let Self { now, state, policy, hints } = self;
        Context { now: *now, me: peer(1), cluster: HERE, term: TERM, policy, state, voters: &[1], hints }
    }
}

/// Each message, with the number of the host that it goes to.
pub fn sent(out: Outbox) -> Vec<(u64, Outgoing)> {
    let messages = |effect| match effect {
        Effect::Send { to, message } => vec![(to.id, message)],
        Effect::Broadcast { to, message } => to.iter().map(|to| (to.id.to_wire(), message.clone())).collect(),
        Effect::Plan(_) => Vec::new(),
    };
    out.effects.into_iter().flat_map(messages).collect()
}

pub fn recipients(out: Outbox) -> Vec<u64> {
    sent(out).into_iter().map(|(to, _)| to).collect()
}

pub fn ids(contacts: &[Contact]) -> Vec<u64> {
    contacts.iter().map(|contact| contact.id).collect()
}
