//! Messages and chunks on their way between hosts, and what faults do to them.

use prost::Message as _;
use rand::Rng;
use treecast_member::Input;
use treecast_proto::{Contact, Message, id::HostId, message::Body, mix};

use super::World;
use crate::{
    event::Event,
    host::number,
    time::Micros,
    tuning::DROPPED_SHARE,
    turn::Cause,
    versions::Step,
    wire::{Cargo, Class},
};

impl World<'_> {
    /// The host behind a contact, if a packet from `from` gets there. A closed port answers with a reset.
    fn reach(&mut self, from: usize, to: Contact) -> Option<usize> {
        let target = self.hosts.get(number(to)).filter(|target| self.hosts[from].reaches(target))?;
        if target.is_up() && target.config.contact.port == to.port {
            return Some(number(to));
        }
        if target.refuses && target.reaches(&self.hosts[from]) {
            // A seed has no identity yet, so its reset names no host that the member knows.
            let peer = HostId::from_wire(to.id).or(HostId::from_wire(u64::MAX))?;
            let at = self.now + 2 * self.wire.path(from, number(to)).delay;
            self.input_at(at, from, Input::LinkDown { peer });
        }
        None
    }

    pub(super) fn send(&mut self, from: usize, to: Contact, message: Message) {
        let bytes = message.encoded_len();
        self.hash = mix(mix(self.hash, to.id), bytes as u64);
        self.control_bytes += bytes as u64;
        let Some(to) = self.reach(from, to) else { return };
        #[cfg(test)]
        if let Some(tapped) = &mut self.tapped {
            tapped.push((from, to, message.clone()));
        }
        self.hosts[from].load.count(bytes);
        self.hosts[to].load.count(bytes);
        let at = self.wire.transmit(self.now, from, to, bytes, Class::Control, &mut self.rng);
        self.deliver(at, from, to, message);
    }

    /// Hands a message to the member or to the catalog.
    pub fn deliver(&mut self, at: Micros, from: usize, to: usize, message: Message) {
        let from = self.hosts[from].config.contact;
        match message.body {
            Some(Body::Catalog(message)) => {
                self.step_at(at, to, Step::Input(treecast_catalog::Input::Message { from, message: *message }));
            }
            _ => self.input_at(at, to, Input::Message { from, message }),
        }
    }

    pub(super) fn queue_cargo(&mut self, from: usize, to: Contact, cargo: Cargo) {
        let Some(target) = self.reach(from, to) else { return };
        let path = self.wire.path(from, target);
        let is_draining = !path.queue.is_empty();
        path.queued_bytes += cargo.data_bytes();
        path.queue.push_back(cargo);
        self.checks.on_queue(self.now, &self.hosts[from].config, path.queued_bytes);
        if is_draining {
            return;
        }
        let free_at = path.free_at;
        if free_at <= self.now {
            self.drain(from, to);
        } else {
            self.schedule(free_at, Event::Drain { host: from, to: Box::new(to) });
        }
    }

    /// Puts a connection's next chunk on the links. A connection that has broken loses all its chunks.
    pub(super) fn drain(&mut self, from: usize, to: Contact) {
        let is_open = self.hosts[from].is_up() && self.reach(from, to).is_some();
        let target = number(to);
        let path = self.wire.path(from, target);
        let Some(cargo) = path.queue.pop_front().filter(|_| is_open) else {
            path.queue = Default::default();
            path.queued_bytes = 0;
            return;
        };
        path.queued_bytes -= cargo.data_bytes();
        let has_more = !path.queue.is_empty();
        let at = self.wire.transmit(self.now, from, target, cargo.encoded_bytes(), cargo.class(), &mut self.rng);
        if has_more {
            let free_at = self.wire.path(from, target).free_at;
            self.schedule(free_at, Event::Drain { host: from, to: Box::new(to) });
        }

        let sender = &self.hosts[from];
        if sender.corrupts {
            return self.input_at(at, target, Input::Corrupt { from: sender.id() });
        }
        if sender.drops && self.rng.random_bool(DROPPED_SHARE) {
            return;
        }
        let life = self.hosts[target].life;
        let event = match cargo {
            Cargo::Live(chunk) => Event::Turn { host: target, life, cause: Cause::Chunk(sender.id(), chunk) },
            Cargo::File(parcel) => Event::Arrive { host: target, life, parcel },
        };
        self.schedule(at, event);
    }
}
