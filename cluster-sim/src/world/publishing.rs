//! The parts of `publish` and `recv --follow`, on every host.

use rand::{Rng, seq::IteratorRandom};
use treecast_catalog::{Input, Kind, Life, Position, Record, VersionId};

use super::World;
use crate::{
    event::Event,
    host::Host,
    time::micros,
    tuning::CONVERGES_IN,
    versions::{
        Step,
        journal::{Survivor, content_of, describe},
    },
};

impl World<'_> {
    /// Draws the moments of `[versions]`, which count from now.
    pub(super) fn plan_versions(&mut self) {
        let versions = &self.scenario.versions;
        for _ in 0..versions.rounds.0 {
            let at = self.now + self.rng.random_range(0..=micros(versions.until_s.0));
            self.schedule(at, Event::PublishVersions);
        }
    }

    /// A few hosts publish one name at the same moment, wherever they are.
    pub(super) fn publish_versions(&mut self) {
        let versions = &self.scenario.versions;
        let name = versions.names().choose(&mut self.rng).expect("a scenario has a name at least");
        let count = self.rng.random_range(1..=versions.publishers.0);
        let able = (0..self.hosts.len()).filter(|&host| self.hosts[host].is_running() && self.hosts[host].may_keep());
        for publisher in able.choose_multiple(&mut self.rng, count) {
            self.step_at(self.now, publisher, Step::Publish { name: name.clone() });
        }
    }

    /// Lets the host's publishers and subscribers act on what its catalog knows now.
    pub(super) fn serve_version_clients(&mut self, number: usize) {
        self.acknowledge_versions(number);
        let running = self.hosts[number].running_versions();
        if !running.catalog.is_current() {
            return;
        }
        let subscribers = running.subscribers.len();
        std::mem::take(&mut running.to_publish).into_iter().for_each(|name| self.add_version(number, name));
        (0..subscribers).for_each(|index| self.follow_name(number, index));
    }

    fn add_version(&mut self, number: usize, name: String) {
        let host = &mut self.hosts[number];
        if host.disk.is_full {
            return;
        }
        let clock = host.clock(self.now);
        let publisher = host.config.name.clone();
        let installed = host.stored_versions.installed.get(&name).map(|position| position.id);
        let ledger = host.running_versions().catalog.ledger();
        let predecessors = ledger.history(&name).iter().map(|version| version.id()).chain(installed).collect();
        let id = VersionId(self.rng.random());
        let record = Record {
            name,
            position: Position { sequence: ledger.next_sequence(), id },
            kind: Kind::File,
            content: content_of(id),
            digest: [0; 32],
            size: self.scenario.versions.bytes(),
            datagrams: false,
            signature: None,
            rollback_of: None,
            publisher,
            published: clock,
            retain: self.scenario.versions.keep.0 as u32,
        };
        self.checks.note(self.now, "stream", format!("{} is published", describe(&record)));
        self.journal.on_published(record.clone(), predecessors);
        self.store_content(number, record.content);
        let running = self.hosts[number].running_versions();
        running.catalog.add(clock, record, None).expect("a scenario has far fewer names than a group may");
        running.publishing.push(id);
    }

    /// `publish` returns once its own catalog lists the version as durable.
    fn acknowledge_versions(&mut self, number: usize) {
        let running = self.hosts[number].running_versions();
        let ledger = running.catalog.ledger();
        let is_durable = |id: &mut VersionId| ledger.version(*id).is_some_and(|version| version.life == Life::Durable);
        let durable: Vec<_> = running.publishing.extract_if(.., is_durable).collect();
        durable.into_iter().for_each(|id| self.acknowledge_version(number, id));
    }

    pub fn acknowledge_version(&mut self, number: usize, id: VersionId) {
        let publisher = &self.hosts[number];
        let is_settled = |host: &Host| host.is_running() && host.healthy_since + CONVERGES_IN <= self.now;
        let is_at_hand = |host: &&Host| host.may_keep() && is_settled(host) && host.talks_with(publisher);
        let keepers = if is_settled(publisher) { self.hosts.iter().filter(is_at_hand).count() } else { 1 };
        if let Err(text) = self.journal.on_acknowledged(id, keepers) {
            self.checks.violate(self.now, text);
        }
    }

    fn follow_name(&mut self, number: usize, index: usize) {
        let Host { versions: Some(running), stored_versions, .. } = &mut self.hosts[number] else { return };
        let subscriber = &mut running.subscribers[index];
        let installed = stored_versions.installed.get(&subscriber.name).copied().unwrap_or_default();
        let chosen = subscriber.choose(running.catalog.ledger().history(&subscriber.name), installed);
        let arrived = chosen.filter(|version| running.catalog.holds(version.record.content));
        let arrived = arrived.map(|version| version.record.clone());
        let sought = chosen.filter(|_| arrived.is_none()).map(|version| version.record.content);
        let earlier = std::mem::replace(&mut subscriber.sought, sought);
        if earlier != sought {
            earlier.into_iter().for_each(|content| self.tell_catalog(number, Input::Wanted { content, wanted: false }));
            sought.into_iter().for_each(|content| self.tell_catalog(number, Input::Wanted { content, wanted: true }));
        }
        if let Some(record) = arrived {
            self.install(number, &record);
        }
    }

    pub fn install(&mut self, number: usize, record: &Record) {
        let host = &mut self.hosts[number];
        let earlier = host.stored_versions.installed.insert(record.name.clone(), record.position);
        if earlier.is_some_and(|earlier| self.journal.is_step_back(earlier, record.position)) {
            self.checks.violate(self.now, format!("{} moves back to {}", host.config.name, describe(record)));
        }
    }

    /// What is wrong with the versions, if the group has had time to mend.
    pub fn check_versions(&self) -> Result<(), String> {
        let running = self.hosts.iter().filter(|host| host.is_running());
        let survivors = running.filter_map(|host| {
            Some(Survivor {
                id: host.id(),
                name: &host.config.name,
                cluster: host.vitals(self.now)?.cluster,
                may_keep: host.may_keep() && !host.disk.is_full,
                subscribes: host.subscribes && !host.disk.is_full,
                ledger: host.versions.as_ref()?.catalog.ledger(),
                stored: &host.stored_versions,
            })
        });
        self.journal.check(&survivors.collect::<Vec<_>>())
    }
}
