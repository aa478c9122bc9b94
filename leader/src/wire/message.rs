//! Whole messages, in and out.

use std::time::Duration;

use treecast_proto::{self as pb, check_name, message::Body};

use super::{mbps_or_zero, names, sound};
use crate::{
    model::{
        Candidate, Candidates, ClusterAssignment, ClusterId, ClusterPlan, ClusterReport, Dismissal, EdgeReport,
        EgressList, Gossip, Heartbeat, HostId, Incoming, Locate, Mbps, Member, MergeTerms, Outgoing, Peer, ProbeKind,
        ProbeResult, ReceiverOutcome, RemoteProbeRequest, SessionId, Starved, StatusQuery, StatusReport, Term,
        Throughput, Tried,
    },
    tuning::{
        MAX_LOCATE_EXITS, MAX_LOCATE_TRIED, MAX_MEASURED_MBPS, MAX_RECORD_ITEMS, MAX_STATED_MBPS, MAX_TRACE_ROUTERS,
        MIN_MEASURED_MBPS,
    },
};

impl Incoming {
    /// `None` if the message makes no sense, or is not for a leader.
    pub fn from_wire(sender: HostId, body: Body) -> Option<Self> {
        Some(match body {
            Body::Locate(locate) if locate == pb::Locate::default() => Self::WhoLeads,
            Body::Locate(locate) => Self::Locate(Locate::from_wire(locate)),
            Body::Heartbeat(heartbeat) => Self::Heartbeat(Heartbeat::from_wire(sender, heartbeat)),
            Body::Starved(starved) => Self::Starved(Starved::from_wire(starved)?),
            Body::Finding(finding) => Self::ProbeResult(ProbeResult::from_wire(finding)),
            Body::StatusAsk(ask) => Self::StatusRequest {
                query: StatusQuery { id: ask.id, with_routes: ask.routes },
                is_patient: ask.patient,
            },
            Body::Gossip(gossip) => Self::Gossip(Gossip::from_wire(gossip)?),
            Body::Redirect(redirect) => Self::Redirect {
                cluster: ClusterId::from_wire(redirect.cluster)?,
                leader: Peer::new(redirect.leader?)?,
            },
            Body::Merge(merge) if merge.consent => Self::MergeConsent,
            Body::Merge(merge) => Self::MergeRequest(MergeTerms {
                cluster: ClusterId::from_wire(merge.cluster)?,
                size: merge.size as usize,
            }),
            Body::Claim(claim) => names::incoming(claim),
            Body::Borrow(borrow) => Self::RemoteProbeRequest(RemoteProbeRequest {
                id: borrow.id,
                sender: borrow.sender.and_then(Peer::new),
            }),
            Body::Offer(offer) => Self::ClusterReport(ClusterReport::from_wire(offer)?),
            Body::Role(role) => Self::ClusterAssignment(ClusterAssignment::from_wire(role)?),
            Body::Feed(feed) => Self::EgressList(EgressList::from_wire(feed)?),
            Body::ReportAsk(ask) => Self::StatusReportRequest(StatusQuery { id: ask.id, with_routes: ask.routes }),
            Body::Report(report) => Self::StatusReport(StatusReport::from_wire(report)?),
            _ => return None,
        })
    }
}

impl Outgoing {
    pub fn into_wire(self) -> Body {
        match self {
            Self::Candidates(candidates) => Body::Candidates(candidates.into_wire()),
            Self::View(view) => Body::View(Box::new(view.to_wire())),
            Self::HeartbeatReply { cluster, term } => {
                Body::Pulse(pb::Pulse { cluster: cluster.to_wire(), term: term.0 })
            }
            Self::Dismiss { cluster, term, why } => Body::Dismiss(dismiss(cluster, term, why)),
            Self::ProbeRequest { id, kind, peer } => {
                let kind = match kind {
                    ProbeKind::Trace => pb::order::Kind::Trace,
                    ProbeKind::Bandwidth => pb::order::Kind::Gauge,
                };
                Body::Order(pb::Order { id, kind: kind.into(), peer: peer.map(Into::into) })
            }
            Self::ReceiverReport { session, cluster, outcomes } => Body::Tally(pb::Tally {
                session: session.to_wire(),
                cluster: cluster.to_wire(),
                outcomes: outcomes.into_iter().map(outcome).collect(),
            }),
            Self::Status { id, status } => {
                Body::StatusReply(pb::StatusReply { id, status: Some(status), under_way: false })
            }
            Self::StatusUnderWay { id } => Body::StatusReply(pb::StatusReply { id, status: None, under_way: true }),
            Self::Gossip(gossip) => Body::Gossip(gossip.to_wire()),
            Self::MergeRequest(terms) => Body::Merge(merge(terms)),
            Self::MergeConsent(terms) => Body::Merge(pb::Merge { consent: true, ..merge(terms) }),
            Self::NamesRegistered(registrations) => Body::Claim(names::registered(registrations)),
            Self::NamesContested(contests) => Body::Claim(names::contested(contests)),
            Self::NamesClaimed(claims) => Body::Claim(names::claimed(claims)),
            Self::NamesTaken(claims) => Body::Claim(pb::Claim { taken: true, ..names::claimed(claims) }),
            Self::RemoteProbeRequest(RemoteProbeRequest { id, sender }) => {
                Body::Borrow(pb::Borrow { id, sender: sender.map(Into::into) })
            }
            Self::RemoteProbeResult(ProbeResult { id, trace, rate }) => {
                Body::Finding(pb::Finding { id, trace, mbps: mbps_or_zero(rate) })
            }
            Self::ClusterReport(report) => Body::Offer(report.to_wire()),
            Self::PackedClusterReport(report) => Body::Offer(report.to_packed_wire()),
            Self::ClusterAssignment(assignment) => Body::Role(assignment.to_wire()),
            Self::Starved(Starved { session, lane, parent, rate }) => {
                Body::Starved(pb::Starved { session: session.to_wire(), lane, parent: parent.to_wire(), mbps: rate.0 })
            }
            Self::EgressList(list) => Body::Feed(list.to_wire()),
            Self::StatusReportRequest(query) => {
                Body::ReportAsk(pb::ReportAsk { id: query.id, routes: query.with_routes })
            }
            Self::StatusReport(report) => Body::Report(report.into_wire()),
        }
    }
}

impl Locate {
    fn from_wire(mut locate: pb::Locate) -> Self {
        locate.exits.truncate(MAX_LOCATE_EXITS);
        locate.tried.truncate(MAX_LOCATE_TRIED);
        let tried = |tried: pb::locate::Tried| {
            let rtt = (tried.rtt_us > 0).then(|| Duration::from_micros(tried.rtt_us.into()));
            Some(Tried { cluster: ClusterId::from_wire(tried.cluster)?, rtt })
        };
        Self {
            zone: locate.zone,
            exits: locate.exits,
            tried: sound(locate.tried, tried),
            would_found: ClusterId::from_wire(locate.founding),
            steps: locate.steps,
        }
    }
}

impl From<Locate> for Body {
    fn from(locate: Locate) -> Self {
        let tried = |tried: &Tried| pb::locate::Tried {
            cluster: tried.cluster.to_wire(),
            rtt_us: tried.rtt.map_or(0, |rtt| rtt.as_micros().max(1) as u32),
        };
        Self::Locate(pb::Locate {
            zone: locate.zone,
            exits: locate.exits,
            tried: locate.tried.iter().map(tried).collect(),
            founding: ClusterId::or_zero(locate.would_found),
            steps: locate.steps,
        })
    }
}

impl Candidates {
    fn into_wire(self) -> pb::Candidates {
        let summary = |candidate: Candidate| pb::Summary {
            cluster: candidate.cluster.to_wire(),
            leader: Some(candidate.leader.into()),
            place: Some(pb::Place { zone: candidate.zone, on_backbone: candidate.on_backbone, ..pb::Place::default() }),
            ..pb::Summary::default()
        };
        pb::Candidates {
            clusters: self.clusters.into_iter().map(summary).collect(),
            cluster_count: self.clusters_in_group,
            point: self.point,
        }
    }
}

impl Heartbeat {
    fn from_wire(sender: HostId, heartbeat: pb::Heartbeat) -> Self {
        let record = heartbeat.record.filter(|record| is_admissible(record, sender));
        Self {
            cluster: ClusterId::from_wire(heartbeat.cluster),
            record: record.and_then(|record| Member::from_wire(*record)).map(Box::new),
            view_term: Term(heartbeat.term),
            view_serial: heartbeat.serial,
            edges: sound(heartbeat.flows, |flow| EdgeReport::from_wire(sender, flow)),
            carries_chunks: heartbeat.carries_chunks,
            uptime: heartbeat.uptime_ms.map(Duration::from_millis),
        }
    }
}

/// Whether a record is the sender's own, and fit to be replicated.
fn is_admissible(record: &pb::Record, sender: HostId) -> bool {
    record.contact.is_some_and(|contact| contact.id == sender.to_wire())
        && record.raft_id != 0
        && record.revision != 0
        && check_name(&record.name).is_ok()
        && (record.zone.is_empty() || check_name(&record.zone).is_ok())
        && (0.0..MAX_STATED_MBPS).contains(&record.upload_mbps)
        && record.wants.len().max(record.parts.len()).max(record.sources.len()) <= MAX_RECORD_ITEMS
        && record.sources.iter().all(|source| source.check().is_ok())
}

impl EdgeReport {
    fn from_wire(child: HostId, flow: pb::FlowState) -> Option<Self> {
        let report = Self {
            session: SessionId::from_wire(flow.session)?,
            lane: flow.lane,
            parent: HostId::from_wire(flow.parent),
            child,
            mbps: flow.mbps,
            lag_blocks: flow.lag_blocks,
            busy_mbps: flow.busy_mbps,
            saturated: flow.saturated,
        };
        (0.0..MAX_MEASURED_MBPS).contains(&f64::from(flow.mbps)).then_some(report)
    }

    fn to_wire(self) -> pb::report::Flow {
        let state = pb::FlowState {
            session: self.session.to_wire(),
            lane: self.lane,
            parent: HostId::or_zero(self.parent),
            mbps: self.mbps,
            lag_blocks: self.lag_blocks,
            busy_mbps: self.busy_mbps,
            saturated: self.saturated,
        };
        pb::report::Flow { host: self.child.to_wire(), state: Some(state) }
    }
}

impl Starved {
    fn from_wire(starved: pb::Starved) -> Option<Self> {
        Some(Self {
            session: SessionId::from_wire(starved.session)?,
            lane: starved.lane,
            parent: HostId::from_wire(starved.parent)?,
            rate: (0.0..MAX_MEASURED_MBPS).contains(&starved.mbps).then_some(Mbps(starved.mbps))?,
        })
    }
}

impl ProbeResult {
    fn from_wire(finding: pb::Finding) -> Self {
        Self {
            id: finding.id,
            trace: finding.trace.filter(|trace| trace.routers.len() <= MAX_TRACE_ROUTERS),
            rate: (MIN_MEASURED_MBPS..MAX_MEASURED_MBPS).contains(&finding.mbps).then_some(Mbps(finding.mbps)),
        }
    }
}

impl StatusReport {
    fn from_wire(report: pb::Report) -> Option<Self> {
        let edge = |flow: pb::report::Flow| EdgeReport::from_wire(HostId::from_wire(flow.host)?, flow.state?);
        let plan = |plan| ClusterPlan::from_wire(plan).map(|plan| (plan.session, plan.throughput));
        Some(Self {
            id: report.id,
            cluster: ClusterId::from_wire(report.cluster)?,
            status: report.status?,
            edges: sound(report.flows, edge),
            plans: sound(report.plans, plan),
        })
    }

    fn into_wire(self) -> pb::Report {
        let plan = |(session, throughput): (SessionId, Option<Throughput>)| {
            ClusterPlan { session, lanes: Vec::new(), throughput }.to_wire()
        };
        pb::Report {
            id: self.id,
            cluster: self.cluster.to_wire(),
            status: Some(self.status),
            flows: self.edges.into_iter().map(EdgeReport::to_wire).collect(),
            plans: self.plans.into_iter().map(plan).collect(),
        }
    }
}

fn dismiss(cluster: ClusterId, term: Term, why: Dismissal) -> pb::Dismiss {
    let plain = pb::Dismiss { cluster: cluster.to_wire(), term: term.0, ..pb::Dismiss::default() };
    match why {
        Dismissal::NotAMember => plain,
        Dismissal::Merge(leader) => pb::Dismiss { join: Some(leader.into()), ..plain },
        Dismissal::Split { founder, place } => pb::Dismiss { join: Some(founder.into()), place: Some(place), ..plain },
        Dismissal::NameTaken(name) => {
            pb::Dismiss { fatal: format!("the name {name:?} is taken by another host in the group"), ..plain }
        }
    }
}

fn outcome(outcome: ReceiverOutcome) -> pb::Outcome {
    pb::Outcome { host: outcome.host, state: outcome.state.to_wire().into(), reason: outcome.reason }
}

fn merge(terms: MergeTerms) -> pb::Merge {
    pb::Merge { cluster: terms.cluster.to_wire(), size: terms.size as u32, consent: false }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{host, member};

    fn record_from_host_1(record: pb::Record) -> Option<Box<Member>> {
        let heartbeat = pb::Heartbeat { record: Some(Box::new(record)), ..pb::Heartbeat::default() };
        Heartbeat::from_wire(host(1), heartbeat).record
    }

    #[test]
    fn a_heartbeat_keeps_only_a_sound_record_of_its_own_sender() {
        let sound = || member(1).to_wire();
        assert_eq!(record_from_host_1(sound()), Some(Box::new(member(1))));
        assert_eq!(record_from_host_1(member(2).to_wire()), None);
        assert_eq!(record_from_host_1(pb::Record { name: String::new(), ..sound() }), None);
        assert_eq!(record_from_host_1(pb::Record { upload_mbps: f64::NAN, ..sound() }), None);
    }

    #[test]
    fn messages_that_name_nothing_or_hold_no_rate_are_dropped() {
        let role = pb::Role { session: 1, cluster: 2, ..pb::Role::default() };
        assert!(Incoming::from_wire(host(1), Body::Role(role.clone())).is_some());
        let unsound = [
            Body::Role(pb::Role { mbps: -1.0, ..role.clone() }),
            Body::Role(pb::Role { cluster: 0, ..role }),
            Body::Offer(pb::Offer::default()),
            Body::Starved(pb::Starved { session: 1, lane: 0, parent: 2, mbps: f64::INFINITY }),
            Body::Pull(pb::Pull::default()),
        ];
        for body in unsound {
            assert!(Incoming::from_wire(host(1), body.clone()).is_none(), "{body:?}");
        }
    }
}
