//! Connecting the sender, the receivers and `status` to their members.

use rand::Rng;
use treecast_member::{Input, Output};

use super::World;
use crate::{
    event::Event,
    files::{self, Spool, session_of},
    host::Load,
    time::{MILLISECOND, Micros},
    tuning::STATUS_PATIENCE,
};

impl World<'_> {
    /// Also starts the clock of the faults.
    pub fn begin_stream(&mut self) {
        self.checks.note(self.now, "stream", "the stream starts".into());
        self.sender.began = Some(self.now);
        self.sender.begin_session(self.rng.random());
        self.reset_load();
        self.plan_faults();
        self.plan_versions();
        self.resume_sending();
        match self.sender.announcement.size {
            Some(size) => self.spool_file(size),
            None => self.schedule(self.now, Event::Publish),
        }
    }

    /// The source has all of a file at once.
    fn spool_file(&mut self, size: u64) {
        let announcement = &self.sender.announcement;
        let mut spool = Spool { manifest: files::manifest(announcement, size), ..Spool::new(announcement.clone()) };
        spool.held.insert_below(spool.manifest.chunks());
        self.sender.blocks = spool.manifest.chunks().into();
        let pages: Vec<_> = spool.stored_pages().collect();
        self.hosts[self.source].spools.insert(session_of(announcement), spool);
        pages.into_iter().for_each(|input| self.input(self.source, input));
    }

    /// After a restart a file goes on from its spool, and a live stream as a new session.
    pub(super) fn resume_sending(&mut self) {
        if self.sender.began.is_none() {
            return;
        }
        if self.sender.announcement.live {
            self.sender.begin_session(self.rng.random());
        }
        self.input(self.source, Input::Announce(self.sender.announcement.clone()));
    }

    pub(super) fn publish(&mut self) {
        if self.sender.stopped {
            return;
        }
        self.schedule(self.now + self.sender.period, Event::Publish);
        if self.hosts[self.source].is_running() {
            for chunk in self.sender.next_block() {
                self.input(self.source, Input::Publish(chunk));
            }
        }
    }

    pub(super) fn on_client_output(&mut self, number: usize, output: Output) {
        let now = self.now;
        let host = &mut self.hosts[number];
        match (output, &mut host.receiver) {
            (Output::Progress { finished, .. }, _) => self.sender.finished |= finished,
            (Output::Refused { reason, .. }, _) => {
                self.checks.violate(now, format!("the sender was refused: {reason}"));
            }
            (Output::Begin { announcement, .. }, Some(receiver)) => {
                receiver.on_begin(&announcement, self.sender.tracks());
            }
            (Output::Failed { .. }, Some(receiver)) => receiver.failed = true,
            (Output::Deliver { chunk, .. }, Some(receiver)) => {
                if let Some(input) = receiver.on_block(now, &host.config.name, &chunk, &self.sender, &mut self.checks) {
                    self.input_at(now, number, input);
                }
            }
            _ => {}
        }
        self.read_file(number);
    }

    pub(super) fn read_file(&mut self, number: usize) {
        let host = &mut self.hosts[number];
        if let Some(receiver) = host.receiver.as_mut().filter(|receiver| !receiver.has_ended())
            && let Some(spool) = receiver.session.and_then(|session| host.spools.get(&session))
            && let Some(verdict) = receiver.read_file(self.now, spool)
        {
            self.input_at(self.now, number, verdict);
        }
    }

    /// The sender has ended, and so have the receivers that came too late for it to wait for them.
    pub fn is_file_delivered(&self) -> bool {
        let running = self.hosts.iter().filter(|host| host.is_running());
        let mut receivers = running.filter_map(|host| host.receiver.as_ref());
        let publishes_versions = self.scenario.versions.rounds.0 > 0;
        !publishes_versions && self.sender.finished && receivers.all(|receiver| receiver.has_ended())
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
