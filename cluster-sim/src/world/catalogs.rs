//! The daemon's part for every catalog: its messages, timers and writes, and moving content between hosts.

use rand::Rng;
use treecast_catalog::{Catalog, Config, ContentId, Input, Neighbours, Output, Stream};
use treecast_proto::{Message, id::SessionId, message::Body};

use super::World;
use crate::{
    event::Event,
    host,
    time::{Micros, NEVER},
    tuning::{FETCH_PIECE_BYTES, FETCH_RETRY, PLACE_PERIOD, UNPLACED_PERIOD},
    versions::{Fetch, HistoryWrite, Running, Step, subscriber::Subscriber},
    wire::Class,
};

impl World<'_> {
    /// From whatever is on the host's disk.
    pub(super) fn start_catalog(&mut self, number: usize) {
        let host = &mut self.hosts[number];
        let clock = host.clock(self.now);
        let name = host.config.name.clone();
        let config = Config { contact: host.config.contact, name, may_keep: host.may_keep(), lasting: true };
        let mut catalog = Catalog::new(config, host.stored_versions.histories.values().cloned(), clock);
        for &content in &host.stored_versions.contents {
            catalog.handle_input(clock, Input::Held(content));
        }
        let names = self.scenario.versions.names().filter(|_| host.subscribes);
        host.versions = Some(Box::new(Running::new(catalog, names.map(Subscriber::new).collect())));
        self.arm_catalog(number, self.now);
    }

    /// A step for the host's present process.
    pub(super) fn step_at(&mut self, at: Micros, host: usize, step: Step) {
        self.schedule(at, Event::Versions { host, life: self.hosts[host].life, step: Box::new(step) });
    }

    pub(super) fn on_step(&mut self, number: usize, step: Step) {
        let host = &mut self.hosts[number];
        let Some(running) = &mut host.versions else { return };
        if host.frozen.is_some() {
            return running.held_up.push(step);
        }
        match step {
            Step::Timer if running.armed > self.now => return,
            Step::Timer => self.on_catalog_timer(number),
            Step::Input(input) => {
                if let Input::Persisted(write) = input {
                    running.sync(write, &mut host.stored_versions);
                }
                self.tell_catalog(number, input);
            }
            Step::Fetch { content, token } => self.fetch_piece(number, content, token),
            Step::Publish { name } => running.to_publish.push(name),
        }
        self.serve_version_clients(number);
        while let Some(output) = self.hosts[number].running_versions().catalog.poll_output() {
            self.on_catalog_output(number, output);
        }
        let host = &mut self.hosts[number];
        let deadline = host.running_versions().catalog.poll_deadline();
        let due = host.when(deadline);
        self.arm_catalog(number, due);
    }

    pub(super) fn thaw_catalog(&mut self, number: usize) {
        let Some(running) = &mut self.hosts[number].versions else { return };
        std::mem::take(&mut running.held_up).into_iter().for_each(|step| self.on_step(number, step));
    }

    pub(super) fn tell_catalog(&mut self, number: usize, input: Input) {
        let host = &mut self.hosts[number];
        let clock = host.clock(self.now);
        host.running_versions().catalog.handle_input(clock, input);
    }

    fn arm_catalog(&mut self, number: usize, due: Micros) {
        let running = self.hosts[number].running_versions();
        let due = due.min(self.now + if running.place.is_some() { PLACE_PERIOD } else { UNPLACED_PERIOD });
        if due < running.armed {
            running.armed = due;
            self.step_at(due, number, Step::Timer);
        }
    }

    /// Also looks whether the host's place in the group has changed.
    fn on_catalog_timer(&mut self, number: usize) {
        let host = &mut self.hosts[number];
        let clock = host.clock(self.now);
        let neighbours = host.member.as_ref().and_then(|member| member.neighbours());
        let place = neighbours
            .and_then(|known| Some(Neighbours { cluster: known.cluster, leader: known.leader?, others: known.others }));
        let running = host.running_versions();
        running.armed = NEVER;
        if place != running.place {
            running.place.clone_from(&place);
            running.catalog.handle_input(clock, Input::Neighbours(place));
        }
        if running.catalog.poll_deadline() <= clock {
            running.catalog.handle_deadline(clock);
        }
    }

    fn on_catalog_output(&mut self, number: usize, output: Output) {
        let now = self.now;
        let host = &mut self.hosts[number];
        match output {
            Output::Send { to, message } => {
                self.send(number, to, Message { body: Some(Body::Catalog(Box::new(message))) });
            }
            Output::Persist { number: write, histories } => {
                host.running_versions().unsynced.push_back(HistoryWrite { number: write, histories });
                let synced = host.disk.write(now);
                self.step_at(synced, number, Step::Input(Input::Persisted(write)));
            }
            Output::Fetch { content, stream } => {
                let token = self.rng.random();
                let bytes_left = self.scenario.versions.bytes();
                let fetch = Fetch { session: stream.session, token, bytes_left, progressed: now };
                host.running_versions().fetches.insert(content, fetch);
                self.step_at(now, number, Step::Fetch { content, token });
            }
            Output::StopFetch(content) => _ = host.running_versions().fetches.remove(&content),
            Output::Unavailable(content) => {
                host.running_versions().subscribers.iter_mut().for_each(|each| each.on_unavailable(content));
            }
            Output::Serve(content) => {
                // A session ends in its holder's number, as an identity does.
                let fresh =
                    SessionId::from_wire(host::identity(self.rng.random(), number)).expect("its top bit is set");
                let session = *host.running_versions().served.entry(content).or_insert(fresh);
                let stream = Stream { session, name: content.to_string() };
                self.tell_catalog(number, Input::Serving { content, stream });
            }
            Output::StopServing(content) => _ = host.running_versions().served.remove(&content),
            Output::Delete(content) => _ = host.stored_versions.contents.remove(&content),
        }
    }

    /// Content comes straight from its holder, a piece at a time. It stalls while the holder is gone or cut off.
    fn fetch_piece(&mut self, number: usize, content: ContentId, token: u64) {
        let now = self.now;
        let fetches = &mut self.hosts[number].running_versions().fetches;
        let Some((_, mut fetch)) = fetches.extract_if(content..=content, |_, fetch| fetch.token == token).next() else {
            return;
        };
        if fetch.bytes_left == 0 {
            return self.store_content(number, content);
        }
        let holder = host::number_of(fetch.session.to_wire());
        let patience = self.hosts[number].config.source_patience.as_micros() as Micros;
        let mut next_step = now + FETCH_RETRY;
        if self.is_served(number, content, fetch.session) {
            let bytes = fetch.bytes_left.min(FETCH_PIECE_BYTES);
            fetch.bytes_left -= bytes;
            next_step = self.wire.transmit(now, holder, number, bytes as usize, Class::File, &mut self.rng);
            fetch.progressed = next_step;
        } else if now >= fetch.progressed + patience {
            return self.tell_catalog(number, Input::FetchFailed(content));
        }
        let host = &mut self.hosts[number];
        if fetch.bytes_left == 0 {
            next_step += host.disk.sync_takes;
        }
        host.running_versions().fetches.insert(content, fetch);
        self.step_at(next_step, number, Step::Fetch { content, token });
    }

    fn is_served(&self, number: usize, content: ContentId, session: SessionId) -> bool {
        let Some(holder) = self.hosts.get(host::number_of(session.to_wire())) else { return false };
        let serves = holder.versions.as_ref().is_some_and(|running| running.served.get(&content) == Some(&session));
        let holds = holder.stored_versions.contents.contains(&content);
        serves && holds && holder.is_running() && holder.talks_with(&self.hosts[number])
    }

    pub(super) fn store_content(&mut self, number: usize, content: ContentId) {
        let host = &mut self.hosts[number];
        if host.disk.is_full {
            return self.tell_catalog(number, Input::Refused { content, reason: "the disk is full".into() });
        }
        host.stored_versions.contents.insert(content);
        self.journal.on_held(content, host.id());
        self.tell_catalog(number, Input::Held(content));
    }
}
