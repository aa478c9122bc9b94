//! Cluster reports, cluster assignments and egress lists.

use std::num::NonZeroU32;

use treecast_proto as pb;

use super::{contacts, mbps_or_zero, packed_routes, sound};
use crate::{
    model::{
        ClusterAssignment, ClusterCapacity, ClusterEdge, ClusterId, ClusterReport, ClusterRoute, EgressList, Inflow,
        LaneLinks, LinkCopies, LinkTraffic, Mbps, Peer, SessionId, SharedUplinks, StarvedEdge, Term,
    },
    tuning::{MAX_CLUSTERS, MAX_EGRESS_LIST_HOSTS, MAX_REPORTED_CHILDREN, MAX_REPORTED_ROUTES, MAX_STATED_MBPS},
};

impl ClusterReport {
    pub fn from_wire(mut offer: pb::Offer) -> Option<Self> {
        offer.routes.truncate(MAX_REPORTED_ROUTES);
        offer.inflows.truncate(MAX_REPORTED_ROUTES);
        offer.shared_outflows.truncate(MAX_REPORTED_ROUTES);
        offer.summed.truncate(MAX_CLUSTERS);
        let routes = match offer.packed_routes {
            Some(packed) => packed_routes::unpack(*packed),
            None => sound(offer.routes, ClusterRoute::from_wire),
        };
        let outflow = |traffic: pb::Traffic| Some((ClusterId::from_wire(traffic.id)?, Mbps::from_wire(traffic.mbps)?));
        let starved = |starved: pb::offer::Starvation| {
            let upstream = ClusterId::from_wire(starved.upstream)?;
            starved.mbps.is_finite().then_some(StarvedEdge { upstream, rate: Mbps(starved.mbps) })
        };
        let inflow = |pb::Traffic { id, mbps, busy_mbps, saturated, .. }| {
            Some(Inflow { upstream: ClusterId::from_wire(id)?, mbps, busy_mbps, saturated })
        };
        Some(Self {
            session: SessionId::from_wire(offer.session)?,
            cluster: ClusterId::from_wire(offer.cluster)?,
            wanted: offer.wanted,
            spare_children: offer.spare_children.min(MAX_REPORTED_CHILDREN),
            starved: sound(offer.starved, starved),
            shared: SharedUplinks {
                total: Mbps::from_wire(offer.shared_upload_mbps),
                outflows: sound(offer.shared_outflows, outflow),
            },
            is_for_head: offer.for_head,
            summed: sound(offer.summed, ClusterId::from_wire),
            capacity: ClusterCapacity {
                upload: Mbps::from_wire(offer.upload_mbps),
                own_children: offer.own_children.min(MAX_REPORTED_CHILDREN),
                routes,
                inner_links: offer.inner,
                inflows: sound(offer.inflows, inflow),
                download: Mbps::from_wire(offer.download_mbps),
                own_traffic: Mbps::from_wire(offer.own_mbps),
                own_copies: offer.own_copies.iter().map(LinkCopies::from_wire).collect(),
            },
        })
    }

    pub fn to_packed_wire(&self) -> pb::Offer {
        let packed = packed_routes::pack(&self.capacity.routes);
        pb::Offer { packed_routes: Some(Box::new(packed)), ..self.to_wire_without_routes() }
    }

    pub fn to_wire(&self) -> pb::Offer {
        let routes = self.capacity.routes.iter().map(ClusterRoute::to_wire).collect();
        pb::Offer { routes, ..self.to_wire_without_routes() }
    }

    fn to_wire_without_routes(&self) -> pb::Offer {
        let outflow = |&(cluster, rate): &(ClusterId, Mbps)| pb::Traffic {
            id: cluster.to_wire(),
            mbps: rate.0 as f32,
            ..pb::Traffic::default()
        };
        let capacity = &self.capacity;
        let starved =
            |edge: &StarvedEdge| pb::offer::Starvation { upstream: edge.upstream.to_wire(), mbps: edge.rate.0 };
        let inflow = |&Inflow { upstream, mbps, busy_mbps, saturated }| pb::Traffic {
            id: upstream.to_wire(),
            mbps,
            busy_mbps,
            saturated,
            ..pb::Traffic::default()
        };
        pb::Offer {
            session: self.session.to_wire(),
            cluster: self.cluster.to_wire(),
            wanted: self.wanted,
            spare_children: self.spare_children,
            starved: self.starved.iter().map(starved).collect(),
            upload_mbps: mbps_or_zero(capacity.upload),
            own_children: capacity.own_children,
            routes: Vec::new(),
            packed_routes: None,
            shared_upload_mbps: mbps_or_zero(self.shared.total) as f32,
            shared_outflows: self.shared.outflows.iter().map(outflow).collect(),
            for_head: self.is_for_head,
            summed: self.summed.iter().map(|cluster| cluster.to_wire()).collect(),
            inner: capacity.inner_links.clone(),
            inflows: capacity.inflows.iter().map(inflow).collect(),
            download_mbps: mbps_or_zero(capacity.download),
            own_mbps: mbps_or_zero(capacity.own_traffic) as f32,
            own_copies: capacity.own_copies.iter().copied().map(LinkCopies::to_wire).collect(),
        }
    }
}

impl ClusterAssignment {
    pub fn from_wire(role: pb::Role) -> Option<Self> {
        let traffic = role.upstream.iter().chain(&role.downstream).chain(&role.transit);
        let mut rates = traffic.map(|traffic| f64::from(traffic.mbps)).chain([role.mbps]);
        if !rates.all(|mbps| (0.0..MAX_STATED_MBPS).contains(&mbps)) {
            return None;
        }
        let edge = |pb::Traffic { id, mbps, routers, spare, .. }| {
            Some(ClusterEdge { cluster: ClusterId::from_wire(id)?, mbps, routers, spare })
        };
        let lane = |lane: pb::role::Lane| LaneLinks {
            upstream: ClusterId::from_wire(lane.upstream),
            downstream: sound(lane.downstream, ClusterId::from_wire),
        };
        Some(Self {
            session: SessionId::from_wire(role.session)?,
            planner: ClusterId::from_wire(role.cluster)?,
            term: Term(role.term),
            serial: role.serial,
            reserved: role.reserved.iter().map(LinkCopies::from_wire).collect(),
            rate: Mbps::from_wire(role.mbps),
            edges_in: sound(role.upstream_edges(), edge),
            edges_out: sound(role.downstream_edges(), edge),
            transit: role.transit.iter().map(|traffic| LinkTraffic { link: traffic.id, mbps: traffic.mbps }).collect(),
            lanes: role.lanes.into_iter().map(lane).collect(),
        })
    }

    pub fn to_wire(&self) -> pb::Role {
        let edge = |&ClusterEdge { cluster, mbps, routers, spare }| pb::Traffic {
            id: cluster.to_wire(),
            mbps,
            routers,
            spare,
            ..pb::Traffic::default()
        };
        let lane = |lane: &LaneLinks| pb::role::Lane {
            upstream: ClusterId::or_zero(lane.upstream),
            downstream: lane.downstream.iter().map(|cluster| cluster.to_wire()).collect(),
        };
        let transit = |&LinkTraffic { link, mbps }| pb::Traffic { id: link, mbps, ..pb::Traffic::default() };
        pb::Role {
            session: self.session.to_wire(),
            cluster: self.planner.to_wire(),
            term: self.term.0,
            serial: self.serial,
            lanes: self.lanes.iter().map(lane).collect(),
            reserved: self.reserved.iter().copied().map(LinkCopies::to_wire).collect(),
            mbps: mbps_or_zero(self.rate),
            upstream: self.edges_in.iter().map(edge).collect(),
            downstream: self.edges_out.iter().map(edge).collect(),
            transit: self.transit.iter().map(transit).collect(),
        }
    }
}

impl EgressList {
    pub fn from_wire(mut feed: pb::Feed) -> Option<Self> {
        feed.hosts.truncate(MAX_EGRESS_LIST_HOSTS);
        Some(Self {
            session: SessionId::from_wire(feed.session)?,
            lane: feed.lane,
            cluster: ClusterId::from_wire(feed.cluster)?,
            term: Term(feed.term),
            hosts: sound(feed.hosts, Peer::new),
            egresses: NonZeroU32::new(feed.egresses),
        })
    }

    pub fn to_wire(&self) -> pb::Feed {
        pb::Feed {
            session: self.session.to_wire(),
            lane: self.lane,
            cluster: self.cluster.to_wire(),
            term: self.term.0,
            hosts: contacts(&self.hosts),
            egresses: self.egresses.map_or(0, NonZeroU32::get),
        }
    }
}

impl LinkCopies {
    fn from_wire(load: &pb::Load) -> Self {
        Self { link: load.link, copies: load.copies }
    }

    fn to_wire(self) -> pb::Load {
        pb::Load { link: self.link, copies: self.copies }
    }
}
