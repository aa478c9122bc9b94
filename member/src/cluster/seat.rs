//! Belonging to a cluster: heartbeats to its leader, and the newest view from it.

use std::time::Duration;

use treecast_proto::{ClusterId, Contact, FlowState, Heartbeat, Pulse, Record, Redirect, View, message::Body};

use crate::io::Io;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// The period while the leader is silent, or lacks the host's latest record.
const HURRIED: Duration = Duration::from_millis(300);
/// After this much silence every supernode is asked who leads.
const DOUBT_AFTER: Duration = Duration::from_millis(1500);
/// After this much, the host no longer sends others to that leader.
const FORGET_AFTER: Duration = Duration::from_secs(3);
/// Several elections fit in this, so the cluster has lost its majority or this host is cut off from it.
const LOST_AFTER: Duration = Duration::from_secs(5);
/// Hosts give up in turn, so that the first founds a cluster and the others find it.
const TURN: Duration = Duration::from_millis(300);

pub struct Seat {
    pub cluster: ClusterId,
    pub deadline: Duration,
    leader: Option<Contact>,
    heard: Duration,
    /// Of the newest view.
    version: (u64, u64),
    /// The revision of the host's record that the cluster holds.
    revision: u64,
}

impl Seat {
    pub fn new(io: &Io, cluster: ClusterId, leader: Option<Contact>) -> Self {
        Self { cluster, deadline: io.now, leader, heard: io.now, version: (0, 0), revision: 0 }
    }

    pub fn leader(&self, now: Duration) -> Option<Contact> {
        self.leader.filter(|_| now < self.heard + FORGET_AFTER)
    }

    pub fn term(&self) -> u64 {
        self.version.0
    }

    /// Whether a word with this stamp comes from the cluster's present leader, and not from a deposed one.
    pub fn obeys(&self, cluster: ClusterId, term: u64) -> bool {
        cluster == self.cluster && term >= self.term()
    }

    pub fn on_view(&mut self, io: &Io, from: Contact, view: &View) -> bool {
        if view.cluster != self.cluster || (view.term, view.serial) < self.version {
            return false;
        }
        if view.term > self.term() {
            // A new leader waits to hear who is alive.
            self.deadline = io.now;
        }
        (self.leader, self.heard, self.revision) = (Some(from), io.now, view.revision);
        self.version = (view.term, view.serial);
        true
    }

    pub fn on_pulse(&mut self, io: &Io, from: Contact, pulse: Pulse) {
        if self.obeys(pulse.cluster, pulse.term) {
            (self.leader, self.heard) = (Some(from), io.now);
        }
    }

    pub fn on_redirect(&mut self, io: &mut Io, redirect: Redirect) {
        if let Some(leader) =
            redirect.leader.filter(|_| redirect.cluster == self.cluster && redirect.leader != self.leader)
        {
            // Its answer, a view or a dismissal, is what counts.
            let heartbeat = Heartbeat { cluster: self.cluster, carries_chunks: true, ..Heartbeat::default() };
            io.send(leader, Body::Heartbeat(heartbeat));
        }
    }

    pub fn forgive(&mut self, stall: Duration) {
        self.heard += stall;
    }

    pub fn is_lost(&self, io: &Io, supernodes: &[Contact]) -> bool {
        let turn =
            supernodes.iter().position(|host| host.id == io.me()).unwrap_or(supernodes.len() + (io.me() % 5) as usize);
        io.since(self.heard) >= LOST_AFTER + TURN * turn as u32
    }

    pub fn beat(&mut self, io: &mut Io, record: &Record, supernodes: &[Contact], flows: Vec<FlowState>) {
        let record = (record.revision != self.revision).then(|| record.clone().into());
        let doubting = self.leader.is_none() || io.since(self.heard) >= DOUBT_AFTER;
        self.deadline = io.now + if doubting || record.is_some() { HURRIED } else { HEARTBEAT };
        let (term, serial) = self.version;
        let heartbeat = Heartbeat { cluster: self.cluster, record, term, serial, flows, carries_chunks: true };
        for &host in supernodes.iter().filter(|&&host| doubting && Some(host) != self.leader) {
            io.send(host, Body::Heartbeat(heartbeat.clone()));
        }
        if let Some(leader) = self.leader {
            io.send(leader, Body::Heartbeat(heartbeat));
        }
    }
}
