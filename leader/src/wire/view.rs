//! A member's view. It only ever goes out.

use treecast_proto::{self as pb, file_parent::Use};

use super::{contacts, mbps_or_zero};
use crate::model::{ExpectedClusters, FileParent, HostAssignment, LaneAssignment, ParentUse, Stream, View};

impl View {
    pub fn to_wire(&self) -> pb::View {
        let census = |expected: &ExpectedClusters| pb::Census {
            session: expected.session.to_wire(),
            clusters: expected.clusters.iter().map(|cluster| cluster.to_wire()).collect(),
        };
        pb::View {
            cluster: self.common.cluster.to_wire(),
            term: self.common.term.0,
            serial: self.serial,
            revision: self.revision,
            supernodes: contacts(&self.common.supernodes),
            succession: Some(pb::Succession {
                heirs: contacts(&self.common.heirs),
                place: Some(self.common.place.clone()),
            }),
            others: self.common.others.clone(),
            announcements: self.common.streams.iter().map(Stream::announcement).collect(),
            assignments: self.own.assignments.iter().map(assignment).collect(),
            censuses: self.own.expected_clusters.iter().map(census).collect(),
        }
    }
}

fn assignment(assignment: &HostAssignment) -> pb::Assignment {
    match assignment {
        HostAssignment::Live(live) => pb::Assignment {
            session: live.session.to_wire(),
            lanes: live.lanes.iter().map(lane).collect(),
            lane_mbps: mbps_or_zero(live.lane_rate),
            room: Some(live.child_limit),
            ..pb::Assignment::default()
        },
        HostAssignment::File(file) => pb::Assignment {
            session: file.session.to_wire(),
            parents: file.parents.iter().map(file_parent).collect(),
            uplink_mbps: mbps_or_zero(file.uplink) as f32,
            ..pb::Assignment::default()
        },
    }
}

fn lane(lane: &LaneAssignment) -> pb::LaneAssignment {
    pb::LaneAssignment { parents: contacts(&lane.parents), neighbours: contacts(&lane.neighbours) }
}

fn file_parent(parent: &FileParent) -> pb::FileParent {
    let usage = match parent.usage {
        ParentUse::Planned => Use::Planned,
        ParentUse::Relief => Use::Relief,
        ParentUse::Backup => Use::Backup,
    };
    pb::FileParent {
        contact: Some(parent.peer.into()),
        r#use: usage.into(),
        distance: parent.distance,
        far: parent.in_other_cluster,
        planned_mbps: mbps_or_zero(parent.planned) as f32,
    }
}
