//! What the node knows of its seeds.

use std::{collections::BTreeSet, net::SocketAddr, time::Instant};

use tracing::{error, info, warn};

use super::wrong_keys::WrongKeys;
use crate::{Error, tuning::MAX_COMPLAINTS};

#[derive(Default)]
pub struct Seeds {
    addresses: BTreeSet<SocketAddr>,
    /// Addresses at which this node turned out to answer itself.
    own: BTreeSet<SocketAddr>,
    /// Nodes that will not have us.
    refusing: BTreeSet<SocketAddr>,
    /// Seeds that were not up, each logged once.
    silent: BTreeSet<SocketAddr>,
    pub wrong_keys: WrongKeys,
    /// Whether the host has ever been in the group.
    pub joined: bool,
}

impl Seeds {
    pub fn new(founder: bool) -> Self {
        Self { joined: founder, ..Self::default() }
    }

    /// The seeds that are other nodes.
    pub fn others(&self) -> Vec<SocketAddr> {
        self.addresses.difference(&self.own).copied().collect()
    }

    /// Takes the seeds' present addresses, and says whether they have changed.
    pub fn set(&mut self, addresses: BTreeSet<SocketAddr>) -> bool {
        std::mem::replace(&mut self.addresses, addresses) != self.addresses
    }

    /// A dial reached this very node. It says whether that leaves one seed less.
    pub fn on_self(&mut self, address: SocketAddr) -> bool {
        self.addresses.contains(&address) && self.own.insert(address)
    }

    /// A dial failed. A joiner that every seed refuses must give up, since waiting would not change its key.
    pub fn on_failure(&mut self, address: SocketAddr, error: Error) -> Result<(), Error> {
        let is_joining_there = !self.joined && self.addresses.contains(&address);
        if matches!(error, Error::Unreachable { .. }) {
            if is_joining_there && self.silent.insert(address) {
                info!("{error}; still trying");
            }
            return Ok(());
        }
        let is_news = self.refusing.len() < MAX_COMPLAINTS && self.refusing.insert(address);
        if is_news && is_joining_there && self.others().iter().all(|seed| self.refusing.contains(seed)) {
            return Err(error);
        }
        if matches!(error, Error::WrongKey(_)) {
            if self.wrong_keys.on_refused(Instant::now(), address) {
                error!(peer = %address, "{error}, so the two cannot be in one group");
            }
        } else if is_news {
            warn!(peer = %address, "{error}");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seed(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    #[test]
    fn a_joiner_gives_up_only_once_every_other_seed_has_refused_its_key() {
        let mut seeds = Seeds::new(false);
        seeds.set([1, 2, 3].map(seed).into());
        assert!(seeds.on_self(seed(3)));
        assert!(seeds.on_failure(seed(1), Error::WrongKey("1".into())).is_ok());
        assert!(seeds.on_failure(seed(2), Error::unreachable("2", "it is off")).is_ok());
        assert!(seeds.on_failure(seed(2), Error::WrongKey("2".into())).is_err());
    }
}
