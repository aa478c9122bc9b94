//! One simulated machine: its member, its disk, its clock, and the receiver that runs on it.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

use bytes::Bytes;
use treecast_member::{Config, Member, Write};
use treecast_proto::{
    Contact,
    id::{HostId, SessionId},
};

use crate::{Micros, files::Spool, turn::Cause};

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
    /// Hosts reach each other only within one side.
    pub side: u32,
    /// It hears across a partition, and is not heard.
    pub one_way: bool,
    pub drops: bool,
    pub corrupts: bool,
    pub disk_full: bool,
    pub store: BTreeMap<u64, Bytes>,
    /// Writes that a crash would lose.
    pub unsynced: VecDeque<Write>,
    pub spools: BTreeMap<SessionId, Spool>,

    /// Its clock's speed, less one.
    pub drift: f64,
    /// When it last started or recovered from a fault.
    pub healthy_since: Micros,
    pub receiver: Option<Receiver>,
    /// Control bytes and messages, sent and received, while the stream runs.
    pub load: (u64, u64),
}

/// What `recv` would know.
#[derive(Default)]
pub struct Receiver {
    pub session: Option<SessionId>,
    /// For each description, the next block due.
    pub next: Vec<Option<u64>>,
    pub got: u64,
    /// Bytes taken that the member has not heard of yet.
    pub untold: usize,
    /// The first block that it is owed, over all sessions.
    pub owed_from: u64,
    pub last_at: Option<Micros>,
    pub longest_pause: Micros,
    pub done_at: Option<Micros>,
    pub failed: bool,
}

impl Receiver {
    /// Gives the pause that this delivery ends.
    pub fn note_delivery(&mut self, now: Micros) -> Micros {
        let pause = self.last_at.replace(now).map_or(0, |last| now - last);
        self.longest_pause = self.longest_pause.max(pause);
        pause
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
            side: 0,
            one_way: false,
            drops: false,
            corrupts: false,
            disk_full: false,
            store: BTreeMap::new(),
            unsynced: VecDeque::new(),
            spools: BTreeMap::new(),

            drift,
            healthy_since: 0,
            receiver: None,
            load: (0, 0),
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
        self.side == other.side || other.one_way
    }

    pub fn clock(&self, now: Micros) -> Duration {
        EPOCH + Duration::from_micros(now.saturating_add_signed((now as f64 * self.drift) as i64))
    }

    /// The first moment at which its clock shows `deadline`.
    pub fn when(&self, deadline: Duration) -> Micros {
        let local = deadline.saturating_sub(EPOCH);
        if local.as_secs() > 1 << 30 {
            return Micros::MAX;
        }
        let guess = (local.as_micros() as f64 / (1.0 + self.drift)) as Micros;
        (guess..).find(|&time| self.clock(time) >= deadline).unwrap_or(Micros::MAX)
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
