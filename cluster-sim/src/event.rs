//! What can happen, and the agenda of what is going to.

use treecast_proto::Contact;

use crate::{
    files::Parcel,
    probes::Transfer,
    queue::Queue,
    scenario::{Fault, Kind},
    time::{Micros, NEVER},
    turn::Cause,
    versions::Step,
};

/// Hosts are named by their numbers. An event with a `life` is dropped if the host has restarted since.
pub enum Event {
    Timer {
        host: usize,
    },
    Turn {
        host: usize,
        life: u32,
        cause: Cause,
    },
    /// A timer or a turn that the host's member has already taken, on another thread.
    Taken {
        host: usize,
    },
    /// A page or a chunk of a file arrives.
    Arrive {
        host: usize,
        life: u32,
        parcel: Box<Parcel>,
    },
    /// A connection can take its next chunk.
    Drain {
        host: usize,
        to: Box<Contact>,
    },
    TransferEnds {
        host: usize,
        life: u32,
        transfer: Box<Transfer>,
    },
    Versions {
        host: usize,
        life: u32,
        step: Box<Step>,
    },
    Start {
        host: usize,
    },
    Strike(Box<Fault>),
    Heal(Box<Damage>),
    /// A look at the clusters that have no leader.
    WatchFailovers,
    BeginStream {
        stream: usize,
    },
    /// A live stream's next block.
    Publish {
        host: usize,
        stream: usize,
    },
    PublishVersions,
}

/// What a fault did.
pub struct Damage {
    pub kind: Kind,
    pub victims: Vec<usize>,
    /// The channels that it narrowed, and by how much.
    pub channels: Vec<usize>,
    pub factor: f64,
}

impl Event {
    /// The only host whose member it may touch; `None` if it may touch any.
    pub fn host(&self) -> Option<usize> {
        match *self {
            Self::Timer { host }
            | Self::Turn { host, .. }
            | Self::Taken { host }
            | Self::Arrive { host, .. }
            | Self::Drain { host, .. }
            | Self::TransferEnds { host, .. }
            | Self::Versions { host, .. }
            | Self::Publish { host, .. }
            | Self::Start { host } => Some(host),
            Self::Strike(_)
            | Self::Heal(_)
            | Self::WatchFailovers
            | Self::BeginStream { .. }
            | Self::PublishVersions => None,
        }
    }
}

pub struct Agenda {
    pub queue: Queue<Event>,
    /// By host.
    pub alarms: Vec<Alarm>,
}

/// A member's deadline moves at nearly every turn, so its timer is queued anew only if that is earlier.
#[derive(Clone, Copy)]
pub struct Alarm {
    pub due: Micros,
    pub queued: Micros,
}

impl Agenda {
    pub fn new(hosts: usize) -> Self {
        Self { queue: Queue::default(), alarms: vec![Alarm { due: NEVER, queued: NEVER }; hosts] }
    }

    pub fn set_alarm(&mut self, host: usize, due: Micros) {
        let alarm = &mut self.alarms[host];
        alarm.due = due;
        if due < alarm.queued {
            alarm.queued = due;
            self.queue.push(due, Event::Timer { host });
        }
    }

    /// Says whether the member's deadline has come. One that has moved on is queued again.
    pub fn on_timer(&mut self, now: Micros, host: usize) -> bool {
        let Alarm { due, queued } = self.alarms[host];
        if queued != now {
            return false;
        }
        self.alarms[host].queued = NEVER;
        if due > now {
            self.set_alarm(host, due);
        }
        due <= now
    }
}
