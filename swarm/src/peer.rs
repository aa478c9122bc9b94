//! A host and where to dial it: a [`Contact`] that has been checked.

use std::net::SocketAddr;

use treecast_proto::{Contact, id::HostId};

/// A host whose identity is known, unlike a seed's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Who it is.
    pub id: HostId,
    /// Where it listens. The port is zero if it can only dial out.
    pub address: SocketAddr,
}

impl Peer {
    /// From a message's field. `None` if that names no host, or no possible port.
    pub fn from_wire(contact: Contact) -> Option<Self> {
        let id = HostId::from_wire(contact.id)?;
        u16::try_from(contact.port).ok()?;
        Some(Self { id, address: contact.address() })
    }

    /// For a message's field.
    pub fn to_wire(self) -> Contact {
        Contact::new(self.id.to_wire(), self.address)
    }

    /// Whether others can open a connection to it.
    pub fn is_dialable(self) -> bool {
        self.address.port() != 0
    }
}
