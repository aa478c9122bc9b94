//! What Raft replicates and stores: commands, and snapshots of the state.

use prost::Message as _;
use treecast_proto::{self as pb, command::Body, outcome};

use super::{contacts, mbps_or_zero, route::AnyRoute, sound};
use crate::{
    model::{
        ClusterId, ClusterPlan, Command, Edge, HostId, HostStream, LanePlan, Mbps, Member, Peer, ReceiverState,
        RouteUpdate, SessionId, Stream, Throughput, Want,
    },
    state::State,
};

impl State {
    /// From the data of a snapshot.
    pub fn decode(data: &[u8]) -> Option<Self> {
        let snapshot = pb::ClusterState::decode(data).ok()?;
        let members = snapshot.members.into_iter().filter_map(Member::from_wire);
        let plans = snapshot.plans.into_iter().filter_map(ClusterPlan::from_wire);
        let mut state = Self {
            place: snapshot.place.unwrap_or_default(),
            members: members.map(|member| (member.id(), member)).collect(),
            plans: plans.map(|plan| (plan.session, plan)).collect(),
            gateway: HostId::from_wire(snapshot.gateway),
            digest: snapshot.digest,
            ..Self::default()
        };
        for route in snapshot.routes.into_iter().filter_map(AnyRoute::from_wire) {
            match route {
                AnyRoute::Host(route) => _ = state.host_routes.insert((route.from, route.to), route),
                AnyRoute::Cluster(route) => _ = state.cluster_routes.insert(route.cluster, route),
                AnyRoute::Exit(route) => _ = state.exit_routes.insert(route.from, route),
            }
        }
        Some(state)
    }

    /// The data of a snapshot.
    pub fn encode(&self) -> Vec<u8> {
        let snapshot = pb::ClusterState {
            place: Some(self.place.clone()),
            members: self.members.values().map(Member::to_wire).collect(),
            routes: self.routes_to_wire(),
            plans: self.plans.values().map(ClusterPlan::to_wire).collect(),
            gateway: HostId::or_zero(self.gateway),
            digest: self.digest,
        };
        snapshot.encode_to_vec()
    }

    /// Its routes of every kind.
    pub fn routes_to_wire(&self) -> Vec<pb::Route> {
        let hosts = self.host_routes.values().map(|route| route.to_wire());
        let exits = self.exit_routes.values().map(|route| route.to_wire());
        let clusters = self.cluster_routes.values().map(|route| route.to_wire());
        hosts.chain(exits).chain(clusters).collect()
    }
}

impl Command {
    /// The commands in the data of a log entry.
    pub fn decode_all(data: &[u8]) -> Vec<Self> {
        sound(pb::Commands::decode(data).unwrap_or_default().commands, Self::from_wire)
    }

    /// The data of a log entry.
    pub fn encode_all(commands: &[Self]) -> Vec<u8> {
        pb::Commands { commands: commands.iter().map(Self::to_wire).collect() }.encode_to_vec()
    }

    fn from_wire(command: pb::Command) -> Option<Self> {
        match command.body? {
            Body::Admit(record) => Member::from_wire(record).map(Self::Admit),
            Body::Evict(host) => HostId::from_wire(host).map(Self::Evict),
            Body::Measure(route) => RouteUpdate::from_wire(route).map(Self::Measure),
            Body::Plan(plan) => ClusterPlan::from_wire(plan).map(Self::SetPlan),
            Body::DropPlan(session) => SessionId::from_wire(session).map(Self::DropPlan),
            Body::Gateway(host) => HostId::from_wire(host).map(Self::SetGateway),
        }
    }

    fn to_wire(&self) -> pb::Command {
        let body = match self {
            Self::Admit(member) => Body::Admit(member.to_wire()),
            Self::Evict(host) => Body::Evict(host.to_wire()),
            Self::Measure(update) => Body::Measure(update.to_wire()),
            Self::SetPlan(plan) => Body::Plan(plan.to_wire()),
            Self::DropPlan(session) => Body::DropPlan(session.to_wire()),
            Self::SetGateway(host) => Body::Gateway(host.to_wire()),
        };
        pb::Command { body: Some(body) }
    }
}

impl Member {
    pub fn from_wire(record: pb::Record) -> Option<Self> {
        let want = |want: pb::Want| Want { name: want.name, skip: SessionId::from_wire(want.skip) };
        let stream = |part: pb::Part| {
            Some(HostStream {
                session: SessionId::from_wire(part.session)?,
                receivers: ReceiverState::from_wire(part.state()),
                reason: part.reason,
                storage_failed: part.lame,
            })
        };
        Some(Self {
            peer: Peer::new(record.contact?)?,
            name: record.name,
            zone: record.zone,
            relay: record.relay,
            max_children: record.max_children,
            upload_cap: Mbps::from_wire(record.upload_mbps),
            started_ms: record.started_ms,
            raft_id: record.raft_id,
            revision: record.revision,
            leaving: record.leaving,
            probes_bandwidth: record.gauges,
            wants: record.wants.into_iter().map(want).collect(),
            streams: sound(record.parts, stream),
            sources: sound(record.sources, Stream::new),
        })
    }

    pub fn to_wire(&self) -> pb::Record {
        let want = |want: &Want| pb::Want { name: want.name.clone(), skip: SessionId::or_zero(want.skip) };
        let part = |stream: &HostStream| pb::Part {
            session: stream.session.to_wire(),
            state: stream.receivers.map_or(outcome::State::Relaying, ReceiverState::to_wire).into(),
            reason: stream.reason.clone(),
            lame: stream.storage_failed,
        };
        pb::Record {
            contact: Some(self.peer.into()),
            name: self.name.clone(),
            zone: self.zone.clone(),
            relay: self.relay,
            max_children: self.max_children,
            upload_mbps: mbps_or_zero(self.upload_cap),
            started_ms: self.started_ms,
            raft_id: self.raft_id,
            revision: self.revision,
            leaving: self.leaving,
            gauges: self.probes_bandwidth,
            wants: self.wants.iter().map(want).collect(),
            parts: self.streams.iter().map(part).collect(),
            sources: self.sources.iter().map(Stream::announcement).collect(),
        }
    }
}

impl ReceiverState {
    fn from_wire(state: outcome::State) -> Option<Self> {
        match state {
            outcome::State::Relaying => None,
            outcome::State::Receiving => Some(Self::Receiving),
            outcome::State::Done => Some(Self::Done),
            outcome::State::Failed => Some(Self::Failed),
        }
    }

    pub fn to_wire(self) -> outcome::State {
        match self {
            Self::Receiving => outcome::State::Receiving,
            Self::Done => outcome::State::Done,
            Self::Failed => outcome::State::Failed,
        }
    }
}

impl ClusterPlan {
    pub fn from_wire(plan: pb::ClusterPlan) -> Option<Self> {
        Some(Self {
            session: SessionId::from_wire(plan.session)?,
            lanes: plan.lanes.into_iter().map(LanePlan::from_wire).collect(),
            throughput: Throughput::new(plan.mbps, plan.bottleneck),
        })
    }

    pub fn to_wire(&self) -> pb::ClusterPlan {
        let throughput = self.throughput.as_ref();
        pb::ClusterPlan {
            session: self.session.to_wire(),
            lanes: self.lanes.iter().map(LanePlan::to_wire).collect(),
            mbps: throughput.map_or(0.0, |throughput| throughput.rate.0),
            bottleneck: throughput.map_or_else(String::new, |throughput| throughput.bottleneck.clone()),
        }
    }
}

impl LanePlan {
    fn from_wire(lane: pb::LanePlan) -> Self {
        let host = HostId::from_wire;
        let cluster = ClusterId::from_wire;
        Self {
            hosts: sound(lane.hosts, |edge| Some(Edge { parent: host(edge.parent), child: host(edge.child)? })),
            egresses: sound(lane.exits, |edge| Some(Edge { parent: host(edge.parent)?, child: cluster(edge.child)? })),
            upstream_hosts: sound(lane.feeds, Peer::new),
            inter_cluster: sound(lane.spine, |edge| {
                Some(Edge { parent: cluster(edge.parent)?, child: cluster(edge.child)? })
            }),
        }
    }

    fn to_wire(&self) -> pb::LanePlan {
        let edge = |parent, child| pb::Edge { parent, child };
        pb::LanePlan {
            hosts: self.hosts.iter().map(|own| edge(HostId::or_zero(own.parent), own.child.to_wire())).collect(),
            exits: self.egresses.iter().map(|own| edge(own.parent.to_wire(), own.child.to_wire())).collect(),
            feeds: contacts(&self.upstream_hosts),
            spine: self.inter_cluster.iter().map(|own| edge(own.parent.to_wire(), own.child.to_wire())).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{live_stream, member, peer, trace};

    #[test]
    fn a_snapshot_is_written_back_byte_for_byte() {
        let record = pb::Record {
            upload_mbps: 5.0,
            wants: vec![pb::Want { name: "news".into(), skip: 3 }],
            parts: vec![pb::Part { session: 7, state: 3, reason: "disk full".into(), lame: true }],
            sources: vec![live_stream(1).announcement()],
            ..member(1).to_wire()
        };
        let traced = pb::Route { from: 1, to: 2, trace: Some(trace(&[4, 0])), traced_ms: 5, ..pb::Route::default() };
        let timed = pb::Route { mbps: 8.0, gauges: 2, gauged_ms: 6, ..traced.clone() };
        let lane = pb::LanePlan {
            hosts: vec![pb::Edge { child: 1, parent: 0 }, pb::Edge { child: 2, parent: 1 }],
            exits: vec![pb::Edge { child: 9, parent: 2 }],
            feeds: vec![peer(30).into()],
            spine: vec![pb::Edge { child: 9, parent: 8 }],
        };
        let snapshot = pb::ClusterState {
            place: Some(pb::Place { zone: "eu/ams".into(), ..pb::Place::default() }),
            members: vec![record, member(2).to_wire()],
            routes: vec![
                pb::Route { starved_mbps: 0.5, starved_ms: 7, ..timed.clone() },
                pb::Route { to_cluster: 9, way_out: true, ..traced },
                pb::Route { to_cluster: 9, ..timed },
            ],
            plans: vec![pb::ClusterPlan { session: 7, lanes: vec![lane], mbps: 3.0, bottleneck: "a link".into() }],
            gateway: 2,
            digest: 99,
        };
        let stored = snapshot.encode_to_vec();
        assert_eq!(State::decode(&stored).unwrap().encode(), stored);
    }
}
