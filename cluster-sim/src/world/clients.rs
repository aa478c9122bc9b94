//! Connecting the sender, the receivers and `status` to their members.

use rand::Rng;
use treecast_member::{Input, Output, ReceiverId};

use super::World;
use crate::{
    event::Event,
    files::{self, Spool, session_of},
    host::{Host, Load},
    receiver::Receiver,
    sender::{MAIN, Sender},
    time::{MILLISECOND, Micros, micros},
    tuning::STATUS_PATIENCE,
};

impl World<'_> {
    /// Also starts the clock of the faults, and of all else that a scenario times.
    pub fn begin_stream(&mut self) {
        self.reset_load();
        self.plan_faults();
        self.plan_versions();
        self.begin_sending(MAIN);
        for (stream, extra) in (MAIN + 1..).zip(&self.scenario.extra_streams) {
            self.schedule(self.now + micros(extra.at_s.0), Event::BeginStream { stream });
        }
    }

    pub(super) fn begin_sending(&mut self, stream: usize) {
        let sender = &mut self.senders[stream];
        self.checks.note(self.now, "stream", format!("the stream {:?} starts", sender.announcement.name));
        sender.began = Some(self.now);
        sender.begin_session(self.rng.random());
        let receivers = self.hosts.iter_mut().flat_map(|host| &mut host.receivers);
        receivers.filter(|receiver| receiver.stream == stream).for_each(|receiver| receiver.start_waiting(self.now));
        self.announce(stream);
        let sender = &self.senders[stream];
        match sender.announcement.size {
            Some(size) => self.spool_file(stream, size),
            None => self.schedule(self.now, Event::Publish { host: sender.host, stream }),
        }
    }

    /// The source has all of a file at once.
    fn spool_file(&mut self, stream: usize, size: u64) {
        let Sender { host, ref announcement, ref mut blocks, .. } = self.senders[stream];
        let mut spool = Spool { manifest: files::manifest(announcement, size), ..Spool::new(announcement.clone()) };
        spool.held.insert_below(spool.manifest.chunks());
        *blocks = spool.manifest.chunks().into();
        let pages: Vec<_> = spool.stored_pages().collect();
        self.hosts[host].spools.insert(session_of(announcement), spool);
        pages.into_iter().for_each(|input| self.input(host, input));
    }

    /// After a restart a file goes on from its spool, and a live stream as a new session.
    pub(super) fn announce(&mut self, stream: usize) {
        let sender = &mut self.senders[stream];
        if sender.announcement.live {
            sender.begin_session(self.rng.random());
        }
        let host = sender.host;
        let announcement = sender.announcement.clone();
        self.input(host, Input::Announce(announcement));
    }

    pub(super) fn publish(&mut self, stream: usize) {
        let Sender { host, period, stopped: false, .. } = self.senders[stream] else { return };
        self.schedule(self.now + period, Event::Publish { host, stream });
        if self.hosts[host].is_running() {
            for chunk in self.senders[stream].next_block(self.now) {
                self.input(host, Input::Publish(chunk));
            }
        }
    }

    pub(super) fn on_client_output(&mut self, number: usize, output: Output) {
        match output {
            Output::Progress { session, finished, .. } => {
                let is_its = |sender: &&mut Sender| sender.announcement.session == session.to_wire();
                self.senders.iter_mut().filter(is_its).for_each(|sender| sender.finished |= finished);
            }
            Output::Refused { reason, .. } => {
                self.checks.violate(self.now, format!("the sender was refused: {reason}"))
            }
            Output::Begin { receiver, .. } | Output::Failed { receiver, .. } | Output::Deliver { receiver, .. } => {
                self.on_receiver_output(number, receiver, output);
            }
            _ => {}
        }
        self.read_files(number);
    }

    fn on_receiver_output(&mut self, number: usize, id: ReceiverId, output: Output) {
        let now = self.now;
        let host = &mut self.hosts[number];
        let Some(receiver) = host.receivers.iter_mut().find(|receiver| receiver.id() == id) else { return };
        let sender = &self.senders[receiver.stream];
        match output {
            Output::Begin { announcement, .. } => receiver.on_begin(&announcement, sender.tracks()),
            Output::Failed { .. } => receiver.failed = true,
            Output::Deliver { chunk, .. } => {
                if let Some(input) = receiver.on_block(now, &host.config.name, &chunk, sender, &mut self.checks) {
                    self.input_at(now, number, input);
                }
            }
            _ => {}
        }
    }

    pub(super) fn read_files(&mut self, number: usize) {
        let Host { receivers, spools, .. } = &mut self.hosts[number];
        let reading = receivers.iter_mut().filter(|receiver| !receiver.has_ended());
        let verdicts: Vec<_> =
            reading.filter_map(|receiver| receiver.read_file(self.now, spools.get(&receiver.session?)?)).collect();
        verdicts.into_iter().for_each(|verdict| self.input_at(self.now, number, verdict));
    }

    /// Every sender has ended, and so have the receivers that came too late for it to wait for them, or are to come back.
    pub fn is_all_delivered(&self) -> bool {
        if self.faults.host_outages > 0 {
            return false;
        }
        let running = self.hosts.iter().filter(|host| host.is_running());
        let mut receivers = running.flat_map(|host| &host.receivers);
        let publishes_versions = self.scenario.versions.rounds.0 > 0;
        !publishes_versions && self.senders.iter().all(|sender| sender.finished) && receivers.all(Receiver::has_ended)
    }

    /// Tells each receiver's account whether its stream could reach it now.
    pub fn note_reach(&mut self) {
        for number in 0..self.hosts.len() {
            for index in 0..self.hosts[number].receivers.len() {
                let is_reachable = self.is_reachable(number, self.hosts[number].receivers[index].stream);
                self.hosts[number].receivers[index].account.set_reachable(self.now, is_reachable);
            }
        }
    }

    /// Both hosts run and hear each other, and no fault has left the route between them narrower than the stream.
    fn is_reachable(&mut self, number: usize, stream: usize) -> bool {
        let sender = &self.senders[stream];
        let ends = [&self.hosts[sender.host], &self.hosts[number]];
        let is_too_narrow = |channel: &&usize| self.wire.links[**channel].mbps < sender.announcement.rate_mbps;
        let too_narrow: Vec<_> = self.faults.narrowed.iter().filter(is_too_narrow).collect();
        let is_choked =
            !too_narrow.is_empty() && self.wire.channels(sender.host, number).any(|each| too_narrow.contains(&&each));
        sender.began.is_none()
            || (ends.iter().all(|host| host.is_running()) && ends[0].talks_with(ends[1]) && !is_choked)
    }

    /// Asks the source's host for the group's status, or the next that runs, and waits for the answer.
    pub fn ask_status(&mut self, routes: bool) {
        self.status = None;
        let mut from_the_source = (self.source..self.hosts.len()).chain(0..self.source);
        if let Some(asker) = from_the_source.find(|&host| self.hosts[host].is_running()) {
            self.input(asker, Input::Status { id: self.now, routes });
        }
        let limit = self.now + STATUS_PATIENCE;
        while self.status.is_none() && self.now < limit {
            self.run_until(self.now + 100 * MILLISECOND);
        }
    }

    /// Starts counting control traffic, and says when.
    pub fn reset_load(&mut self) -> Micros {
        self.hosts.iter_mut().for_each(|host| host.load = Load::default());
        self.now
    }
}
