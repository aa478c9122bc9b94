//! The way out of a member: a queue of outputs, which its parts only add to.

use std::{collections::VecDeque, net::SocketAddr};

use treecast_proto::{Contact, Message, id::HostId, message::Body};
use treecast_swarm::Peer;

use crate::api::Output;

pub struct Outbox {
    me: HostId,
    outputs: VecDeque<Output>,
    /// Messages from the host to itself, such as a leader's own heartbeats. They never reach the driver.
    loopback: VecDeque<Body>,
}

impl Outbox {
    pub fn new(me: HostId) -> Self {
        Self { me, outputs: VecDeque::new(), loopback: VecDeque::new() }
    }

    pub fn emit(&mut self, output: Output) {
        self.outputs.push_back(output);
    }

    pub fn send(&mut self, to: Peer, message: impl Into<Body>) {
        self.send_encoded(to.to_wire(), message.into());
    }

    pub fn send_to_seed(&mut self, seed: SocketAddr, message: impl Into<Body>) {
        self.send_encoded(crate::wire::seed_contact(seed), message.into());
    }

    /// For what is already in the wire's form, as a supernode's messages are.
    pub fn send_encoded(&mut self, to: Contact, body: Body) {
        if to.id == self.me.to_wire() {
            self.loopback.push_back(body);
        } else {
            self.emit(Output::Send { to, message: Message { body: Some(body) } });
        }
    }

    pub fn pop_output(&mut self) -> Option<Output> {
        let output = self.outputs.pop_front();
        if self.outputs.is_empty() {
            // Back to the start of the ring, which is likelier to be in the processor's cache.
            self.outputs.clear();
        }
        output
    }

    pub fn pop_loopback(&mut self) -> Option<Body> {
        self.loopback.pop_front()
    }
}
