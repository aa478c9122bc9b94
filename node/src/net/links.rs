//! The table of links: which connection carries what to whom, and which are lost. It does no I/O itself.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::sync::mpsc;
use treecast_proto::{Chunk, Contact, Message, id::HostId};

use super::Purpose;
use crate::tuning::{CONTROL_QUEUE, DATA_QUEUE, LINK_IDLE_SWEEPS, LINK_WAITING_SWEEPS, REDIAL_PAUSE};

/// Something queued for a peer.
pub enum Item {
    Message(Box<Message>),
    Chunk(Arc<Chunk>),
    Bye,
}

/// A host that can be dialled is whoever answers at its address. Any other is known only by its identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Peer {
    At(SocketAddr),
    Hidden(Option<HostId>),
}

type Key = (Peer, Purpose);

fn key(contact: &Contact, purpose: Purpose) -> Key {
    (
        if contact.dialable() { Peer::At(contact.address()) } else { Peer::Hidden(HostId::from_wire(contact.id)) },
        purpose,
    )
}

/// Names a link, for the task that runs it.
pub struct Ticket {
    key: Key,
    serial: u64,
    active: Arc<AtomicBool>,
}

impl Ticket {
    pub fn purpose(&self) -> Purpose {
        self.key.1
    }

    /// Keeps the link from being closed as idle.
    pub fn touch(&self) {
        self.active.store(true, Ordering::Relaxed);
    }
}

/// A connection for the driver to open.
pub struct Dial {
    pub ticket: Ticket,
    pub address: SocketAddr,
    pub queue: mpsc::Receiver<Item>,
    pub pause: Duration,
}

/// A host, from one start to the next.
#[derive(Clone, Copy, PartialEq)]
struct Run {
    host: HostId,
    number: u64,
}

struct Link {
    serial: u64,
    queue: mpsc::Sender<Item>,
    /// The far end of the queue, until a connection takes it.
    waiting: Option<mpsc::Receiver<Item>>,
    dialled: bool,
    /// The host that the member last meant, if it named one, and the one that answered. A new data directory parts them.
    meant: Option<HostId>,
    answered: Option<Run>,
    active: Arc<AtomicBool>,
    idle_sweeps: u32,
}

/// Two hosts that dial each other at once have two links. Both are read, and the newer is written.
#[derive(Default)]
pub struct Links {
    table: HashMap<Key, Vec<Link>>,
    serial: u64,
    failed_lately: Vec<Key>,
    /// For the driver to drain: connections to open, and hosts whose link is lost.
    pub dials: Vec<Dial>,
    pub lost: Vec<HostId>,
}

impl Links {
    pub fn send_message(&mut self, to: &Contact, message: Message) {
        self.open(to, Purpose::Control);
        // The protocol repeats what matters.
        let _ = self.current(to, Purpose::Control).queue.try_send(Item::Message(Box::new(message)));
    }

    /// Never dials: the child does, when it pulls.
    pub fn send_chunk(&mut self, to: &Contact, chunk: Arc<Chunk>) {
        let link = self.current(to, Purpose::Data);
        if link.queue.try_send(Item::Chunk(chunk)).is_err() {
            let serial = link.serial;
            self.lose(key(to, Purpose::Data), |link| link.serial == serial);
        }
    }

    /// Dials, unless there is a connection already or the host cannot be dialled.
    pub fn open(&mut self, to: &Contact, purpose: Purpose) {
        let link = self.current(to, purpose);
        let Some(queue) = link.waiting.take_if(|_| to.dialable()) else { return };
        link.dialled = true;
        let ticket = Ticket { key: key(to, purpose), serial: link.serial, active: link.active.clone() };
        let pause = if self.failed_lately.contains(&ticket.key) { REDIAL_PAUSE } else { Duration::ZERO };
        self.dials.push(Dial { ticket, address: to.address(), queue, pause });
    }

    /// Takes in a connection that the peer opened, and gives it whatever was waiting.
    pub fn accept(&mut self, from: &Contact, run: u64, purpose: Purpose) -> (Ticket, mpsc::Receiver<Item>) {
        let key = key(from, purpose);
        if self.table.get(&key).and_then(|links| links.last()).is_some_and(|link| link.waiting.is_none()) {
            self.serial += 1;
            self.table.entry(key).or_default().push(Link::new(self.serial, purpose));
        }
        let link = self.current(from, purpose);
        let queue = link.waiting.take().expect("a link with no connection is last");
        let ticket = Ticket { key, serial: link.serial, active: link.active.clone() };
        self.greeted(&ticket, from, run);
        (ticket, queue)
    }

    /// Notes who is at the other end. Links to an earlier run of that host are dead, whether or not TCP knows yet.
    pub fn greeted(&mut self, ticket: &Ticket, from: &Contact, run: u64) {
        let Some(host) = HostId::from_wire(from.id) else { return };
        let run = Run { host, number: run };
        let mut links = self.table.get_mut(&ticket.key).into_iter().flatten();
        if let Some(link) = links.find(|link| link.serial == ticket.serial) {
            link.answered = Some(run);
            self.lose(ticket.key, |link| link.answered.is_some_and(|answered| answered != run));
        }
    }

    /// The connection ended. That is a loss unless one side had said goodbye.
    pub fn closed(&mut self, ticket: &Ticket) {
        if !self.failed_lately.contains(&ticket.key) {
            self.failed_lately.push(ticket.key);
        }
        self.lose(ticket.key, |link| link.serial == ticket.serial);
    }

    /// The peer said goodbye.
    pub fn retire(&mut self, ticket: &Ticket) {
        self.remove(ticket.key, |link| link.serial == ticket.serial);
    }

    /// Closes idle links, and gives up on peers that did not dial. Call it once a second.
    pub fn sweep(&mut self) {
        self.failed_lately.clear();
        self.table.retain(|_, links| {
            links.retain_mut(|link| {
                let active = link.active.swap(false, Ordering::Relaxed) && link.waiting.is_none();
                link.idle_sweeps = if active { 0 } else { link.idle_sweeps + 1 };
                if link.waiting.is_some() && link.idle_sweeps > LINK_WAITING_SWEEPS {
                    self.lost.extend(link.hosts());
                    return false;
                }
                // Only the caller can end a gRPC call without losing what is on its way.
                !(link.dialled && link.idle_sweeps > LINK_IDLE_SWEEPS && link.queue.try_send(Item::Bye).is_ok())
            });
            !links.is_empty()
        });
    }

    /// Whether every connection has taken all that was queued for it.
    pub fn drained(&self) -> bool {
        let mut connected = self.table.values().flatten().filter(|link| link.waiting.is_none());
        connected.all(|link| link.queue.capacity() == link.queue.max_capacity())
    }

    fn current(&mut self, to: &Contact, purpose: Purpose) -> &mut Link {
        let links = self.table.entry(key(to, purpose)).or_insert_with(|| {
            self.serial += 1;
            vec![Link::new(self.serial, purpose)]
        });
        let link = links.last_mut().expect("empty entries are removed");
        link.active.store(true, Ordering::Relaxed);
        link.meant = HostId::from_wire(to.id).or(link.meant);
        link
    }

    fn lose(&mut self, key: Key, which: impl Fn(&Link) -> bool) {
        let removed = self.remove(key, which);
        self.lost.extend(removed.iter().flat_map(Link::hosts));
    }

    fn remove(&mut self, key: Key, which: impl Fn(&Link) -> bool) -> Vec<Link> {
        let Some(links) = self.table.get_mut(&key) else { return Vec::new() };
        let removed = links.extract_if(.., |link| which(link)).collect();
        if links.is_empty() {
            self.table.remove(&key);
        }
        removed
    }
}

impl Link {
    fn new(serial: u64, purpose: Purpose) -> Self {
        let (queue, waiting) = mpsc::channel(if purpose == Purpose::Data { DATA_QUEUE } else { CONTROL_QUEUE });
        let (waiting, active) = (Some(waiting), Arc::default());
        Self { serial, queue, waiting, dialled: false, meant: None, answered: None, active, idle_sweeps: 0 }
    }

    fn hosts(&self) -> impl Iterator<Item = HostId> + use<> {
        let answered = self.answered.map(|run| run.host).filter(|&host| Some(host) != self.meant);
        answered.into_iter().chain(self.meant)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(id: u64, port: u16) -> Contact {
        Contact::new(id, ([127, 0, 0, 1], port).into())
    }

    #[test]
    fn chunks_wait_for_the_child_to_dial() {
        let mut links = Links::default();
        links.send_chunk(&host(7, 0), Arc::default());
        let (_, mut queue) = links.accept(&host(7, 0), 1, Purpose::Data);
        assert!(matches!(queue.try_recv(), Ok(Item::Chunk(_))));
        assert!(links.dials.is_empty() && links.lost.is_empty());
    }

    #[test]
    fn a_child_that_never_dials_is_lost() {
        let mut links = Links::default();
        for _ in 0..=LINK_WAITING_SWEEPS {
            links.send_chunk(&host(7, 1), Arc::default());
            links.sweep();
        }
        assert_eq!(links.lost, [HostId::from_wire(7).unwrap()]);
    }

    #[test]
    fn a_connection_from_the_peer_is_reused_until_it_restarts() {
        let mut links = Links::default();
        let (old, mut queue) = links.accept(&host(7, 1), 1, Purpose::Control);
        links.send_message(&host(0, 1), Message::default());
        assert!(queue.try_recv().is_ok() && links.dials.is_empty());
        let _new = links.accept(&host(7, 1), 2, Purpose::Control);
        links.closed(&old);
        assert_eq!(links.lost, [HostId::from_wire(7).unwrap()]);
    }

    #[test]
    fn an_idle_link_closes_with_no_loss() {
        let mut links = Links::default();
        links.open(&host(7, 1), Purpose::Data);
        let mut dial = links.dials.pop().unwrap();
        (0..LINK_IDLE_SWEEPS + 2).for_each(|_| links.sweep());
        assert!(matches!(dial.queue.try_recv(), Ok(Item::Bye)));
        links.closed(&dial.ticket);
        assert!(links.lost.is_empty());
    }
}
