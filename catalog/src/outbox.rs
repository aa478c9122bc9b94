//! The queue of what a catalog has to say.

use std::collections::VecDeque;

use treecast_proto::{CatalogMessage, Contact, catalog_message::Body};

use crate::api::Output;

pub struct Outbox {
    me: Contact,
    outputs: VecDeque<Output>,
    /// A leader is also a member of its own cluster, and what it says to itself never reaches the driver.
    loopback: VecDeque<Body>,
}

impl Outbox {
    pub fn new(me: Contact) -> Self {
        Self { me, outputs: VecDeque::new(), loopback: VecDeque::new() }
    }

    pub fn me(&self) -> Contact {
        self.me
    }

    pub fn send(&mut self, to: Contact, body: Body) {
        if to.id == self.me.id {
            self.loopback.push_back(body);
        } else {
            self.emit(Output::Send { to, message: CatalogMessage { body: Some(body) } });
        }
    }

    pub fn emit(&mut self, output: Output) {
        self.outputs.push_back(output);
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn next_to_self(&mut self) -> Option<Body> {
        self.loopback.pop_front()
    }
}
