//! A node's settings.

use std::{net::SocketAddr, path::PathBuf};

use treecast_catalog::MAX_RETAIN;
use treecast_member::Config;
use treecast_proto::{Contact, check_name};

use crate::{
    Error, Keys,
    address::{DEFAULT_PORT, split_host},
};

/// How to run a node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The group's keys.
    pub keys: Keys,
    /// Where to listen, for TCP and UDP. Port zero picks a free one.
    pub listen: SocketAddr,
    /// `HOST` or `HOST:PORT` at which others reach the node, if that is not `listen`.
    pub advertise: Option<String>,
    /// Others cannot connect to the node. It still listens, for its own clients.
    pub dial_out_only: bool,
    /// `HOST:PORT` of any members. With none, the node founds the group. So does one that is its own lowest seed.
    pub join: Vec<String>,
    /// While there is no group, the seeds take turns to found it, in order of address.
    pub found_if_first: bool,
    /// With none, the node uses a temporary directory and is a new host at each start.
    pub data_dir: Option<PathBuf>,
    /// The most bytes that all spools may take together.
    pub spool_limit: u64,
    /// How many versions of a name the group keeps, once this node has published one.
    pub keep_versions: u32,
    /// The member's settings. The node sets `contact` and `founder`, and an empty `name` to the host's.
    pub member: Config,
}

impl Options {
    /// The defaults, for a node that founds a group.
    pub fn new(keys: Keys, listen: SocketAddr) -> Self {
        Self {
            keys,
            listen,
            advertise: None,
            dial_out_only: false,
            join: Vec::new(),
            found_if_first: false,
            data_dir: None,
            spool_limit: 100_000_000_000,
            keep_versions: 5,
            member: Config::new(Contact::default(), String::new()),
        }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let invalid = |reason: &str| Err(Error::Invalid(reason.into()));
        for (what, name) in [("name", &self.member.name), ("zone", &self.member.zone)] {
            if !name.is_empty() {
                check_name(name).map_err(|reason| Error::Invalid(format!("bad {what}: {reason}")))?;
            }
        }
        for address in self.join.iter().chain(&self.advertise) {
            if split_host(address, DEFAULT_PORT)?.1 == 0 {
                return invalid(&format!("{address} has port zero, which cannot be dialled"));
            }
        }
        if self.dial_out_only && (self.join.is_empty() || self.found_if_first) {
            invalid("a node that only dials out cannot found a group: give it a seed to join")
        } else if self.dial_out_only && self.advertise.is_some() {
            invalid("a node that only dials out has no address to advertise")
        } else if self.member.upload_mbps.is_some_and(|mbps| !(mbps.is_finite() && mbps > 0.0)) {
            invalid("the upload cap must be above zero")
        } else if self.member.policy.max_cluster_size < 2 {
            invalid("the largest cluster must hold at least 2 hosts")
        } else if !(1..=MAX_RETAIN).contains(&self.keep_versions) {
            invalid(&format!("from 1 to {MAX_RETAIN} versions can be kept, not {}", self.keep_versions))
        } else {
            Ok(())
        }
    }
}
