//! Gossip, and the summaries in it.

use treecast_proto::{self as pb, gossip::Step};

use super::{contacts, mbps_or_zero, sound};
use crate::{
    model::{ClusterId, Digest, Gossip, Mbps, Peer, Stream, Summary, Term, Version},
    tuning::MAX_PASSED_ON,
};

impl Gossip {
    pub fn from_wire(gossip: pb::Gossip) -> Option<Self> {
        let digest = |cluster| Digest { cluster, hash: gossip.digest, complete: gossip.whole };
        let digest = ClusterId::from_wire(gossip.cluster).map(digest);
        let version = |held: pb::gossip::Version| {
            let version = Version { term: Term(held.term), serial: held.serial, gone: held.gone };
            Some((ClusterId::from_wire(held.cluster)?, version))
        };
        Some(match (gossip.step(), digest) {
            (Step::Push, None) if gossip.passed_on => Self::PassedOn(sound(gossip.summaries, Summary::from_wire)),
            (Step::Push, None) if (1..=MAX_PASSED_ON).contains(&gossip.pass_on_to.len()) => {
                Self::PushFor(sound(gossip.summaries, Summary::from_wire), sound(gossip.pass_on_to, Peer::new))
            }
            (Step::Push, None) => Self::Push(sound(gossip.summaries, Summary::from_wire)),
            (Step::Push, Some(digest)) => Self::PullReply(digest, sound(gossip.summaries, Summary::from_wire)),
            (Step::Digest, _) => Self::Ping(digest?),
            (Step::Answer, _) => Self::Ack(digest?),
            (Step::Versions, _) => Self::Pull(digest?, sound(gossip.versions, version)),
        })
    }

    pub fn to_wire(&self) -> pb::Gossip {
        let mut gossip = pb::Gossip::default();
        if let Some(digest) = self.digest() {
            gossip.cluster = digest.cluster.to_wire();
            gossip.digest = digest.hash;
            gossip.whole = digest.complete;
        }
        let version = |&(cluster, Version { term, serial, gone }): &(ClusterId, Version)| pb::gossip::Version {
            cluster: cluster.to_wire(),
            term: term.0,
            serial,
            gone,
        };
        match self {
            Self::Push(summaries)
            | Self::PushFor(summaries, _)
            | Self::PassedOn(summaries)
            | Self::PullReply(_, summaries) => {
                gossip.set_step(Step::Push);
                gossip.summaries = summaries.iter().map(Summary::to_wire).collect();
            }
            Self::Ping(_) => gossip.set_step(Step::Digest),
            Self::Ack(_) => gossip.set_step(Step::Answer),
            Self::Pull(_, versions) => {
                gossip.set_step(Step::Versions);
                gossip.versions = versions.iter().map(version).collect();
            }
        }
        if let Self::PushFor(_, leaders) = self {
            gossip.pass_on_to = contacts(leaders);
        }
        gossip.passed_on = matches!(self, Self::PassedOn(_));
        gossip
    }
}

impl Summary {
    fn from_wire(summary: pb::Summary) -> Option<Self> {
        Some(Self {
            cluster: ClusterId::from_wire(summary.cluster)?,
            version: Version { term: Term(summary.term), serial: summary.serial, gone: summary.gone },
            leader: Peer::new(summary.leader?)?,
            supernodes: sound(summary.supernodes, Peer::new),
            heir: summary.heir.and_then(Peer::new),
            place: summary.place.unwrap_or_default(),
            gateway: summary.gateway.and_then(Peer::new),
            measured: summary.surveyed,
            assists: summary.assists,
            size: summary.size,
            downlink: Mbps::from_wire(summary.downlink_mbps),
            streams: sound(summary.announcements, Stream::new),
        })
    }

    fn to_wire(&self) -> pb::Summary {
        pb::Summary {
            cluster: self.cluster.to_wire(),
            term: self.version.term.0,
            serial: self.version.serial,
            gone: self.version.gone,
            leader: Some(self.leader.into()),
            supernodes: contacts(&self.supernodes),
            heir: self.heir.map(Into::into),
            place: Some(self.place.clone()),
            gateway: self.gateway.map(Into::into),
            surveyed: self.measured,
            assists: self.assists,
            size: self.size,
            downlink_mbps: mbps_or_zero(self.downlink) as f32,
            announcements: self.streams.iter().map(Stream::announcement).collect(),
        }
    }
}
