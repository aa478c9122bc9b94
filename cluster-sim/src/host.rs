//! One simulated machine: its member, its disk, its clock, and the receivers that run on it.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use bytes::Bytes;
use treecast_member::{Config, Member, Vitals, Write};
use treecast_proto::{
    Contact,
    id::{HostId, SessionId},
};

use crate::{
    disk::Disk,
    files::Spool,
    receiver::Receiver,
    time::{Micros, NEVER},
    turn::Cause,
    versions::{Running, Stored},
};

/// Every run begins at this Unix time.
const EPOCH: Duration = Duration::from_secs(1_800_000_000);
/// The last bits of a host's address are its number.
const NETWORK: u32 = 0x0a00_0000;
const NUMBER_MASK: u64 = 0x00ff_ffff;

pub struct Host {
    pub config: Config,
    /// Absent while it is down, or lent to another thread.
    pub member: Option<Box<Member>>,
    pub lent: bool,
    /// Counts its starts, so that what was meant for an earlier process is dropped.
    pub life: u32,
    /// Whether others' connections to it are refused while it is down, or just never answered.
    pub refuses: bool,
    /// What came while it was frozen.
    pub frozen: Option<Vec<Cause>>,
    pub side: Side,
    pub drops: bool,
    pub corrupts: bool,
    pub disk: Disk,
    pub store: BTreeMap<u64, Bytes>,
    /// Writes that a crash would lose.
    pub unsynced: VecDeque<Write>,
    pub spools: BTreeMap<SessionId, Spool>,
    /// Absent while it is down.
    pub versions: Option<Box<Running>>,
    pub stored_versions: Stored,
    /// Whether it follows every name that is published.
    pub subscribes: bool,
    /// Its clock's speed, less one.
    pub drift: f64,
    /// When it last started or recovered from a fault.
    pub healthy_since: Micros,
    pub receivers: Vec<Receiver>,
    /// While the stream runs.
    pub load: Load,
}

/// Hosts reach each other only within one side of a partition.
#[derive(Clone, Copy, Default)]
pub struct Side {
    pub number: u32,
    /// The host hears the other sides, although it is not heard there.
    pub hears_others: bool,
}

/// Control traffic, sent and received.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Load {
    pub bytes: u64,
    pub messages: u64,
}

impl Load {
    pub fn count(&mut self, bytes: usize) {
        self.bytes += bytes as u64;
        self.messages += 1;
    }
}

pub fn contact(id: u64, number: usize, port: u16) -> Contact {
    Contact::new(id, SocketAddr::new(IpAddr::V4(Ipv4Addr::from_bits(NETWORK + number as u32)), port))
}

/// The number of the host at a contact's address.
pub fn number(contact: Contact) -> usize {
    (contact.ip_low & NUMBER_MASK) as usize
}

/// Identifiers end in the host's number too, for outputs that name only the identifier.
pub fn identity(random: u64, number: usize) -> u64 {
    (random | 1 << 63) & !NUMBER_MASK | number as u64
}

pub fn number_of(id: u64) -> usize {
    (id & NUMBER_MASK) as usize
}

impl Host {
    pub fn new(config: Config, drift: f64) -> Self {
        Self {
            config,
            member: None,
            lent: false,
            life: 0,
            refuses: true,
            frozen: None,
            side: Side::default(),
            drops: false,
            corrupts: false,
            disk: Disk::default(),
            store: BTreeMap::new(),
            unsynced: VecDeque::new(),
            spools: BTreeMap::new(),
            versions: None,
            stored_versions: Stored::default(),
            subscribes: false,
            drift,
            healthy_since: 0,
            receivers: Vec::new(),
            load: Load::default(),
        }
    }

    pub fn id(&self) -> HostId {
        HostId::from_wire(self.config.contact.id).expect("an identity has its top bit set")
    }

    pub fn is_up(&self) -> bool {
        self.member.is_some() || self.lent
    }

    pub fn is_running(&self) -> bool {
        self.is_up() && self.frozen.is_none()
    }

    pub fn reaches(&self, other: &Self) -> bool {
        self.side.number == other.side.number || other.side.hears_others
    }

    pub fn talks_with(&self, other: &Self) -> bool {
        self.reaches(other) && other.reaches(self)
    }

    /// Whether it keeps versions for others.
    pub fn may_keep(&self) -> bool {
        self.config.relay && self.config.contact.dialable()
    }

    pub fn receiver(&self, stream: usize) -> Option<&Receiver> {
        self.receivers.iter().find(|receiver| receiver.stream == stream)
    }

    pub fn running_versions(&mut self) -> &mut Running {
        self.versions.as_mut().expect("the host is up")
    }

    /// `None` while it is down.
    pub fn vitals(&self, now: Micros) -> Option<Vitals> {
        Some(self.member.as_ref()?.vitals(self.clock(now)))
    }

    /// The same without flows and counters.
    pub fn standing(&self, now: Micros) -> Option<Vitals> {
        Some(self.member.as_ref()?.standing(self.clock(now)))
    }

    /// Ends its process. What that had not synced is lost.
    pub fn kill(&mut self) {
        self.member = None;
        self.versions = None;
        self.frozen = None;
        self.refuses = true;
        self.life += 1;
        self.unsynced.clear();
    }

    /// The same, and nothing answers at its address.
    pub fn crash(&mut self) {
        self.kill();
        self.refuses = false;
    }

    pub fn clock(&self, now: Micros) -> Duration {
        EPOCH + Duration::from_micros(now.saturating_add_signed((now as f64 * self.drift) as i64))
    }

    /// The first moment at which its clock shows `deadline`.
    pub fn when(&self, deadline: Duration) -> Micros {
        let local = deadline.saturating_sub(EPOCH);
        if local.as_secs() > 1 << 30 {
            return NEVER;
        }
        let guess = (local.as_micros() as f64 / (1.0 + self.drift)) as Micros;
        (guess..).find(|&time| self.clock(time) >= deadline).unwrap_or(NEVER)
    }

    /// Makes the writes up to `number` durable.
    pub fn sync(&mut self, number: u64) {
        while let Some(write) = self.unsynced.pop_front_if(|write| write.number <= number) {
            for range in write.deletes {
                self.store.extract_if(range, |_, _| true).for_each(drop);
            }
            self.store.extend(write.puts);
        }
    }
}
