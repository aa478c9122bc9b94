//! What leaders say to each other about their members' names.

use std::time::Duration;

use treecast_proto as pb;

use super::sound;
use crate::model::{Contest, HostId, Incoming, NameClaim, Peer, Registration};

pub fn incoming(claim: pb::Claim) -> Incoming {
    if !claim.registered.is_empty() {
        Incoming::NamesRegistered(sound(claim.registered, Registration::from_wire))
    } else if !claim.contested.is_empty() {
        Incoming::NamesContested(sound(claim.contested, Contest::from_wire))
    } else if claim.taken {
        Incoming::NamesTaken(sound(claim.names, NameClaim::from_wire))
    } else {
        Incoming::NamesClaimed(sound(claim.names, NameClaim::from_wire))
    }
}

pub fn registered(registrations: Vec<Registration>) -> pb::Claim {
    pb::Claim { registered: registrations.into_iter().map(Registration::to_wire).collect(), ..pb::Claim::default() }
}

pub fn contested(contests: Vec<Contest>) -> pb::Claim {
    pb::Claim { contested: contests.into_iter().map(Contest::to_wire).collect(), ..pb::Claim::default() }
}

pub fn claimed(claims: Vec<NameClaim>) -> pb::Claim {
    let name = |claim: NameClaim| pb::claim::Name {
        hash: claim.name_hash,
        host: claim.host.to_wire(),
        started_ms: claim.started_ms,
        uptime_ms: claim.uptime.map(|uptime| uptime.as_millis() as u64),
    };
    pb::Claim { names: claims.into_iter().map(name).collect(), ..pb::Claim::default() }
}

impl NameClaim {
    fn from_wire(name: pb::claim::Name) -> Option<Self> {
        Some(Self {
            name_hash: name.hash,
            host: HostId::from_wire(name.host)?,
            started_ms: name.started_ms,
            uptime: name.uptime_ms.map(Duration::from_millis),
        })
    }
}

impl Registration {
    fn from_wire(name: pb::claim::Registration) -> Option<Self> {
        Some(Self { name_hash: name.hash, host: HostId::from_wire(name.host)? })
    }

    fn to_wire(self) -> pb::claim::Registration {
        pb::claim::Registration { hash: self.name_hash, host: self.host.to_wire(), rivals_leader: None }
    }
}

impl Contest {
    fn from_wire(name: pb::claim::Registration) -> Option<Self> {
        Some(Self { name: Registration::from_wire(name)?, rivals_leader: Peer::new(name.rivals_leader?)? })
    }

    fn to_wire(self) -> pb::claim::Registration {
        pb::claim::Registration { rivals_leader: Some(self.rivals_leader.into()), ..self.name.to_wire() }
    }
}
