//! A few catalogs on a network with no delay. Writes are synced at once, and so is content fetched.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::Duration,
};

use bytes::Bytes;
use treecast_catalog::{Catalog, Config, ContentId, Input, Life, Neighbours, Output, Record, Stream, VersionId};
use treecast_proto::{
    Contact, VersionRecord,
    id::{ClusterId, SessionId},
};

pub const NAME: &str = "app";
const STEP: Duration = Duration::from_millis(20);

pub struct Host {
    pub catalog: Catalog,
    /// It neither hears nor is heard.
    pub is_cut_off: bool,
    pub is_full: bool,
    /// The holder that it last fetched from.
    pub fetched_from: Option<usize>,
    pub unavailable: BTreeSet<ContentId>,
    histories: BTreeMap<String, Bytes>,
}

pub struct Group {
    pub hosts: Vec<Host>,
    now: Duration,
    versions: u64,
}

fn contact(host: usize) -> Contact {
    Contact::new(host as u64 + 1, SocketAddr::from(([10, 0, 0, host as u8], 7400)))
}

fn config(host: usize) -> Config {
    Config { contact: contact(host), name: format!("h{host}"), may_keep: true, lasting: true }
}

impl Group {
    /// The first host of each cluster leads it, and the clusters stand in a row. All have had time to meet.
    pub fn of(clusters: &[&[usize]]) -> Self {
        let now = Duration::from_secs(1000);
        let host = |number| Host {
            catalog: Catalog::new(config(number), [], now),
            is_cut_off: false,
            is_full: false,
            fetched_from: None,
            unavailable: BTreeSet::new(),
            histories: BTreeMap::new(),
        };
        let mut group = Self { hosts: (0..clusters.concat().len()).map(host).collect(), now, versions: 0 };
        for (index, members) in clusters.iter().enumerate() {
            let neighbours = (0..clusters.len()).filter(|other| other.abs_diff(index) == 1);
            let others: Vec<_> = neighbours.map(|other| clusters[other][0]).collect();
            group.form(index as u64 + 1, members, &others);
        }
        group.run(30);
        group
    }

    pub fn form(&mut self, cluster: u64, members: &[usize], others: &[usize]) {
        let place = Neighbours {
            cluster: ClusterId::from_wire(cluster).unwrap(),
            leader: contact(members[0]),
            others: others.iter().copied().map(contact).collect(),
        };
        members.iter().for_each(|&host| self.input(host, Input::Neighbours(Some(place.clone()))));
    }

    /// It keeps what it has written of its ledger.
    pub fn restart(&mut self, number: usize) {
        let host = &mut self.hosts[number];
        host.catalog = Catalog::new(config(number), host.histories.values().cloned(), self.now);
    }

    /// The version's content has the same number as the version.
    pub fn publish(&mut self, host: usize) -> ContentId {
        self.versions += 1;
        let id = self.versions;
        let sequence = self.hosts[host].catalog.ledger().next_sequence();
        let digest = vec![0; 32].into();
        let wire =
            VersionRecord { name: NAME.into(), sequence, id, content: id, digest, retain: 2, ..Default::default() };
        self.input(host, Input::Held(ContentId(id)));
        self.hosts[host].catalog.add(self.now, Record::from_wire(wire).unwrap(), None).unwrap();
        self.drain(host);
        ContentId(id)
    }

    pub fn is_durable(&self, host: usize, content: ContentId) -> bool {
        let version = self.hosts[host].catalog.ledger().version(VersionId(content.0));
        version.is_some_and(|version| version.life == Life::Durable)
    }

    /// Those that are not cut off.
    pub fn holders(&self, content: ContentId) -> Vec<usize> {
        let holds = |host: &Host| !host.is_cut_off && host.catalog.holds(content);
        (0..self.hosts.len()).filter(|&host| holds(&self.hosts[host])).collect()
    }

    pub fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while self.now < end {
            self.now += STEP;
            for host in 0..self.hosts.len() {
                if self.hosts[host].catalog.poll_deadline() <= self.now {
                    self.hosts[host].catalog.handle_deadline(self.now);
                    self.drain(host);
                }
            }
        }
    }

    pub fn input(&mut self, host: usize, input: Input) {
        self.hosts[host].catalog.handle_input(self.now, input);
        self.drain(host);
    }

    fn drain(&mut self, host: usize) {
        while let Some(output) = self.hosts[host].catalog.poll_output() {
            self.carry_out(host, output);
        }
    }

    fn carry_out(&mut self, host: usize, output: Output) {
        match output {
            Output::Send { to, message } => {
                let to = to.id as usize - 1;
                if !self.hosts[host].is_cut_off && !self.hosts[to].is_cut_off {
                    self.input(to, Input::Message { from: contact(host), message });
                }
            }
            Output::Persist { number, histories } => {
                self.hosts[host].histories.extend(histories);
                self.input(host, Input::Persisted(number));
            }
            Output::Serve(content) => {
                let stream = Stream { session: SessionId::from_wire(contact(host).id).unwrap(), name: NAME.into() };
                self.input(host, Input::Serving { content, stream });
            }
            Output::Fetch { content, .. } if self.hosts[host].is_full => {
                self.input(host, Input::Refused { content, reason: "the disk is full".into() });
            }
            Output::Fetch { content, stream } => {
                let holder = stream.session.to_wire() as usize - 1;
                if !self.hosts[holder].is_cut_off {
                    self.hosts[host].fetched_from = Some(holder);
                    self.input(host, Input::Held(content));
                }
            }
            Output::Unavailable(content) => _ = self.hosts[host].unavailable.insert(content),
            Output::StopFetch(_) | Output::StopServing(_) | Output::Delete(_) => {}
        }
    }
}
