//! A host, as others address it.

use std::net::SocketAddr;

use treecast_proto::{Contact, id::HostId};

/// A host whose identity is known, and where to dial it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peer {
    pub id: HostId,
    contact: Contact,
}

impl Peer {
    /// `None` for a seed, whose identity is not known.
    pub fn new(contact: Contact) -> Option<Self> {
        Some(Self { id: HostId::from_wire(contact.id)?, contact })
    }

    pub fn address(&self) -> SocketAddr {
        self.contact.address()
    }

    /// Whether others can open a connection to it.
    pub fn is_dialable(&self) -> bool {
        self.contact.dialable()
    }
}

impl From<Peer> for Contact {
    fn from(peer: Peer) -> Self {
        peer.contact
    }
}
