//! One session at this host: what carries it, how its local receivers fared, and how long it is kept.

use std::time::Duration;

use treecast_proto::{Announcement, Assignment, CARRIES_CHUNKS, FlowState, HostId, Part, outcome::State};

use super::{file::File, live::Live, source::Source};
use crate::{
    api::{FlowVitals, Output, ReceiverId},
    flow::Flow,
    io::Io,
};

/// A sender of release 0.1 that waits for a number of receivers counts none that has failed. A receiver that cannot take
/// its file is listed as receiving for this long, so that the sender starts, and then names it as failed.
const OLD_SENDER_COUNTS_IN: Duration = Duration::from_secs(5);

pub enum Carrier {
    Live(Live),
    File(Box<File>),
}

pub struct Session {
    pub announcement: Announcement,
    pub carrier: Carrier,
    pub source: Option<Source>,
    /// Whether the plan has a place for this host.
    pub assigned: bool,
    /// Since when the leader has not listed the session.
    pub missing: Option<Duration>,
    /// How the last local receiver ended.
    pub result: Option<Result<(), String>>,
    /// Why the host cannot carry the session, as when its disk is full.
    pub failure: Option<String>,
    /// Until when a failed receiver is still listed as receiving.
    counted_until: Option<Duration>,
}

impl Session {
    pub fn new(io: &Io, announcement: Announcement, source: Option<Source>) -> Self {
        let carrier = match announcement.live {
            true => Carrier::Live(Live::new(io, &announcement, source.is_some())),
            false => Carrier::File(Box::new(File::new(io, &announcement, source.is_some()))),
        };
        Self {
            announcement,
            carrier,
            source,
            assigned: false,
            missing: None,
            result: None,
            failure: None,
            counted_until: None,
        }
    }

    pub fn live(&mut self) -> Option<&mut Live> {
        if let Carrier::Live(live) = &mut self.carrier { Some(live) } else { None }
    }

    pub fn file(&mut self) -> Option<&mut File> {
        if let Carrier::File(file) = &mut self.carrier { Some(file) } else { None }
    }

    pub fn has_ended(&self) -> bool {
        match &self.carrier {
            Carrier::Live(live) => live.has_ended(),
            Carrier::File(file) => file.swarm().is_whole(),
        }
    }

    pub fn children(&self) -> usize {
        match &self.carrier {
            Carrier::Live(live) => live.children(),
            Carrier::File(file) => file.swarm().children(),
        }
    }

    pub fn has_receivers(&self) -> bool {
        match &self.carrier {
            Carrier::Live(live) => !live.readers.is_empty(),
            Carrier::File(file) => !file.receivers.is_empty(),
        }
    }

    pub fn assign(&mut self, io: &mut Io, assignment: Option<&Assignment>) {
        // With no assignment the host keeps its last parents: the cluster may only be between plans.
        self.assigned = assignment.is_some();
        match (&mut self.carrier, assignment) {
            (Carrier::Live(live), Some(assignment)) => live.assign(io, assignment),
            (Carrier::File(file), Some(assignment)) => {
                file.drive(io, |swarm, now| swarm.assign(now, assignment));
            }
            (_, None) => {}
        }
    }

    /// `since` is when the receiver began to wait, and `resume` the first block that it lacks.
    pub fn add_receiver(&mut self, io: &mut Io, id: ReceiverId, since: Duration, resume: Option<u64>) {
        if let Some(reason) = &self.failure {
            self.result = Some(Err(reason.clone()));
            let is_from_old_sender = !self.announcement.live && !self.announcement.is_chunked();
            self.counted_until = is_from_old_sender.then_some(io.now + OLD_SENDER_COUNTS_IN);
            return io.emit(Output::Failed { receiver: id, reason: reason.clone() });
        }
        io.emit(Output::Begin { receiver: id, announcement: self.announcement.clone() });
        match &mut self.carrier {
            Carrier::Live(live) => {
                live.add_receiver(id, &self.announcement, since, resume);
                live.deliver(io);
            }
            Carrier::File(file) => file.receivers.push(id),
        }
    }

    pub fn remove_receiver(&mut self, id: ReceiverId, result: &Result<(), String>) {
        match &mut self.carrier {
            Carrier::Live(live) => {
                if let Some(reader) = live.readers.extract_if(.., |reader| reader.id == id).next() {
                    // Leaving a live stream is no failure.
                    self.result = reader.has_ended().then(|| result.clone());
                }
            }
            Carrier::File(file) => {
                if file.receivers.extract_if(.., |receiver| *receiver == id).next().is_some() {
                    self.result = Some(result.clone());
                }
            }
        }
    }

    /// Ends every local receiver that cannot have all its data.
    pub fn fail_receivers(&mut self, io: &mut Io, reason: &str) {
        let failed: Vec<_> = match &mut self.carrier {
            Carrier::Live(live) => {
                live.readers.extract_if(.., |reader| !reader.has_ended()).map(|reader| reader.id).collect()
            }
            Carrier::File(file) if file.swarm().is_whole() && self.failure.is_none() => Vec::new(),
            Carrier::File(file) => std::mem::take(&mut file.receivers),
        };
        for receiver in failed {
            io.emit(Output::Failed { receiver, reason: reason.into() });
            self.result = Some(Err(reason.into()));
            io.record_changed = true;
        }
    }

    /// The host drops out of the session. Its children move, and nobody else is harmed.
    pub fn give_up(&mut self, io: &mut Io, reason: &str) {
        self.failure = Some(reason.into());
        io.record_changed = true;
        self.fail_receivers(io, reason);
        self.close(io);
    }

    /// Lets go of parents and children.
    pub fn close(&mut self, io: &mut Io) {
        match &mut self.carrier {
            Carrier::Live(live) => live.flows.iter_mut().for_each(|flow| flow.close(io)),
            Carrier::File(file) => file.drive(io, |swarm, _| swarm.close()),
        }
    }

    /// A connection broke, or the host sent bad data.
    pub fn on_peer_failed(&mut self, io: &mut Io, host: HostId, corrupt: bool) {
        match &mut self.carrier {
            Carrier::Live(live) => live.flows.iter_mut().for_each(|flow| flow.on_peer_failed(io, host, corrupt)),
            Carrier::File(file) if corrupt => file.drive(io, |swarm, now| swarm.on_corrupt(now, host)),
            Carrier::File(file) => file.drive(io, |swarm, now| swarm.on_link_down(now, host)),
        }
        io.wake(io.now);
    }

    pub fn forgive(&mut self, io: &mut Io, stall: Duration) {
        match &mut self.carrier {
            Carrier::Live(live) => live.flows.iter_mut().for_each(|flow| flow.forgive(stall)),
            Carrier::File(file) => file.drive(io, |swarm, _| swarm.discount_pause(stall)),
        }
    }

    pub fn part(&self) -> Option<Part> {
        let lame = self.failure.is_some();
        let (state, reason) = match &self.result {
            _ if self.has_receivers() => (State::Receiving, if self.announcement.live { "" } else { CARRIES_CHUNKS }),
            _ if self.counted_until.is_some() => (State::Receiving, ""),
            Some(Ok(())) => (State::Done, ""),
            Some(Err(reason)) => (State::Failed, reason.as_str()),
            None => lame.then_some((State::Relaying, ""))?,
        };
        Some(Part { session: self.announcement.session, state: state.into(), reason: reason.into(), lame })
    }

    pub fn flow_states(&self) -> Vec<FlowState> {
        match &self.carrier {
            Carrier::Live(live) => live.flows.iter().map(Flow::state).collect(),
            Carrier::File(file) => file.states(),
        }
    }

    pub fn vitals(&self) -> Vec<FlowVitals> {
        match &self.carrier {
            Carrier::Live(live) => live.vitals(&self.announcement.name),
            Carrier::File(file) => file.vitals(&self.announcement.name),
        }
    }

    /// Says whether the session is still of use.
    pub fn tick(&mut self, io: &mut Io) -> bool {
        if self.counted_until.take_if(|until| io.now >= *until).is_some() {
            io.record_changed = true;
        }
        let wanted = self.failure.is_none() && (self.assigned || self.has_receivers());
        let progressed = match &mut self.carrier {
            Carrier::Live(live) => {
                live.tick(io, wanted);
                live.progressed()
            }
            Carrier::File(file) => {
                file.tick(io, wanted && self.source.is_none());
                file.swarm().progressed()
            }
        };
        let ended = self.has_ended();
        let busy = self.children() > 0 || self.has_receivers();
        if let Some(source) = &mut self.source {
            source.tick(io, &mut self.announcement, ended);
            let serving = busy && ended && !self.announcement.live;
            return serving || source.expires.is_none_or(|expires| io.now < expires);
        }
        if self.announcement.live && !wanted && !busy && self.result.is_none() {
            return false;
        }
        let Some(missing) = self.missing else { return true };
        // Data that still comes in shows that the source, or a host with all of it, is there after all.
        io.since(missing.max(progressed)) < io.config.source_patience || ended && busy
    }
}

#[cfg(test)]
mod tests {
    use treecast_proto::Contact;

    use super::*;
    use crate::Config;

    #[test]
    fn a_receiver_of_an_old_senders_file_fails_at_once_but_is_counted_first() {
        let mut io = Io::new(Config::new(Contact::default(), "new".into()), 0, Duration::ZERO);
        let mut session = Session::new(&io, Announcement { lanes: 1, ..Announcement::default() }, None);
        session.give_up(&mut io, "too old");
        session.add_receiver(&mut io, 1, Duration::ZERO, None);
        assert!(matches!(io.outputs.back(), Some(Output::Failed { receiver: 1, .. })));
        let part = session.part().unwrap();
        assert_eq!((part.state(), part.lame), (State::Receiving, true));

        io.now += OLD_SENDER_COUNTS_IN;
        io.record_changed = false;
        session.tick(&mut io);
        let part = session.part().unwrap();
        assert_eq!((part.state(), part.reason.as_str()), (State::Failed, "too old"));
        assert!(io.record_changed);
    }
}
