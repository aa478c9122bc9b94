//! One host's catalog: it routes each input to the part that it concerns, and runs their timers.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use prost::Message;
use treecast_proto::{
    Contact, History, HostUptake,
    catalog_message::{
        Audit, AuditReply, Body, CheckInReply, Greeting, Has, Nominees, Referral, Served, WhoHas, audit_reply::Refusal,
    },
    id::{ClusterId, SessionId},
};

use crate::{
    api::{Config, Durability, Input, Neighbours, Output, Stream},
    audits::{Audits, Schedule},
    gossip::{self, Gossip, Round},
    holdings::Holdings,
    ledger::Ledger,
    outbox::Outbox,
    roster::Roster,
    search::Searches,
    tuning::{FIND_PERIOD, GOSSIP_PERIOD, MAX_NAMES, ROSTER_WARM_UP},
    version::{ContentId, Keepers, Kind, Life, Record, Version, VersionId},
    wants::Wants,
};

/// Feed it inputs, drain its outputs, then sleep until its deadline.
///
/// `now` is the time since the Unix epoch, and must never go back.
pub struct Catalog {
    config: Config,
    ledger: Ledger,
    /// The last place that the host had. It has a leader now only if `is_led`.
    place: Option<Neighbours>,
    is_led: bool,
    /// While the host leads.
    leading: Option<Leading>,
    gossip: Gossip,
    audits: Audits,
    holdings: Holdings,
    wants: Wants,
    /// What local receivers wait for.
    awaited: BTreeSet<ContentId>,
    /// Each name that is on its way to the disk, and the number of that write.
    unsynced: BTreeMap<String, u64>,
    writes: u64,
    /// Whether `wants` may be out of date.
    wants_changed: bool,
    housekeeping: Duration,
    out: Outbox,
}

struct Leading {
    roster: Roster,
    searches: Searches,
}

impl Catalog {
    /// `stored` is what earlier [`Output::Persist`]s left. Give [`Input::Held`] for the content on disk next.
    pub fn new(config: Config, stored: impl IntoIterator<Item = Bytes>, now: Duration) -> Self {
        let mut ledger = Ledger::default();
        for history in stored.into_iter().filter_map(|bytes| History::decode(bytes).ok()) {
            let stored_at = Duration::from_millis(history.stored_ms).min(now);
            ledger.merge_wire(history, stored_at);
        }
        ledger.take_changed();
        let mut audits = Audits::default();
        audits.extent.on_start(now, &ledger);
        Self {
            out: Outbox::new(config.contact),
            config,
            ledger,
            place: None,
            is_led: false,
            leading: None,
            gossip: Gossip::new(now),
            audits,
            holdings: Holdings::default(),
            wants: Wants::default(),
            awaited: BTreeSet::new(),
            unsynced: BTreeMap::new(),
            writes: 0,
            wants_changed: true,
            housekeeping: now,
        }
    }

    /// Every version that the host knows of.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Whether the ledger has caught up with the group, as far as it can.
    pub fn is_current(&self) -> bool {
        self.gossip.is_current()
    }

    /// Whether the host's leader has a catalog too, so that changes here reach the group.
    pub fn is_heard(&self) -> bool {
        self.gossip.is_heard()
    }

    /// Whether all of this content is here.
    pub fn holds(&self, content: ContentId) -> bool {
        self.holdings.has(content)
    }

    /// How a published version stands, if this host is its steward.
    pub fn durability(&self, id: VersionId) -> Option<&Durability> {
        self.audits.durability(id)
    }

    /// How the receivers in this host's cluster stand with one name or with all; `None` unless it leads.
    pub fn uptakes(&self, now: Duration, name: Option<&str>) -> Option<Vec<HostUptake>> {
        self.leading.as_ref().map(|leading| leading.roster.uptakes(now, name))
    }

    /// Adds a version whose content this host holds. `keep` makes it a `send`, which lasts only so long.
    pub fn add(&mut self, now: Duration, record: Record, keep: Option<Duration>) -> Result<(), String> {
        if self.ledger.version(record.position.id).is_some() {
            return Ok(());
        }
        if !self.ledger.has_room_for(&record.name) {
            return Err(format!("the group already has {MAX_NAMES} names"));
        }
        let latest = self.ledger.history(&record.name).last().map_or(0, |latest| latest.number);
        let number = latest.saturating_add(u64::from(record.kind != Kind::Deletion));
        let life = keep.map_or(Life::Pending, |keep| Life::Sent { until: now + keep });
        let keepers = Keepers { epoch: 0, hosts: vec![self.config.contact] };
        self.ledger.merge(Version { record, number, life, keepers });
        self.settle(now, None);
        Ok(())
    }

    /// Gives up the content that is needed least, to make room for new content of this name. The driver deletes it.
    pub fn evict(&mut self, now: Duration, replacing: &str) -> Option<ContentId> {
        let content = self.holdings.least_needed(&self.config.contact, replacing, &self.ledger)?;
        let reason = format!("{} needed the room for newer content", self.config.name);
        self.holdings.evict(now, content, reason);
        Some(content)
    }

    /// Takes one input.
    pub fn handle_input(&mut self, now: Duration, input: Input) {
        let mut sender = None;
        self.wants_changed |= !matches!(input, Input::Message { .. } | Input::Persisted(_) | Input::Serving { .. });
        match input {
            Input::Neighbours(place) => self.on_neighbours(now, place),
            Input::Message { from, message } => {
                sender = Some(from);
                message.body.into_iter().for_each(|body| self.on_message(now, from, body));
            }
            Input::Persisted(number) => self.unsynced.retain(|_, write| *write > number),
            Input::Held(content) => self.holdings.on_held(now, content, &self.ledger),
            Input::Damaged(content) => self.holdings.on_damaged(now, content, &self.ledger),
            Input::Refused { content, reason } => {
                self.awaited.remove(&content);
                self.holdings.on_refused(now, content, reason);
            }
            Input::Serving { content, stream } => self.holdings.on_serving(content, &stream, &mut self.out),
            Input::FetchFailed(content) => self.wants.on_fetch_failed(content),
            Input::Wanted { content, wanted: true } => {
                self.awaited.insert(content);
                self.wants.hurry(now, content);
            }
            Input::Wanted { content, wanted: false } => _ = self.awaited.remove(&content),
            Input::Uptake(uptake) => self.gossip.set_uptake(now, uptake),
        }
        self.settle(now, sender);
    }

    /// Fires every timer that is due.
    pub fn handle_deadline(&mut self, now: Duration) {
        self.ledger.expire(now);
        // Every host ends a send by its own clock, so that is no news to the others.
        let expired = self.ledger.take_changed();
        self.persist(now, &expired);
        if now >= self.housekeeping {
            self.housekeeping = now + if self.holdings.is_serving() { FIND_PERIOD } else { GOSSIP_PERIOD };
            self.holdings.tick(now, &self.ledger, &mut self.out);
            self.leading.iter_mut().for_each(|leading| leading.roster.forget_silent(now));
            self.wants_changed = true;
        }
        if let Some(place) = self.place.as_ref().filter(|_| self.is_led) {
            let roster = self.leading.as_ref().map(|leading| &leading.roster);
            self.gossip.tick(now, Round { config: &self.config, place, roster, ledger: &self.ledger }, &mut self.out);
            self.wants.tick(now, place.leader, &mut self.out);
            self.audits.tick(now, Schedule { leader: place.leader, roster }, &mut self.ledger, &mut self.out);
        }
        if let Some(Leading { roster, searches }) = &mut self.leading {
            searches.tick(now, roster, &self.ledger, &mut self.out);
        }
        self.settle(now, None);
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.out.next_output()
    }

    /// When to call [`Self::handle_deadline`].
    pub fn poll_deadline(&self) -> Duration {
        let with_leader = [Some(self.gossip.deadline()), self.wants.deadline(), Some(self.audits.deadline())];
        let with_leader = with_leader.into_iter().flatten().filter(|_| self.is_led);
        let searches = self.leading.as_ref().and_then(|leading| leading.searches.deadline());
        with_leader.chain(searches).chain(self.ledger.next_expiry()).fold(self.housekeeping, Duration::min)
    }

    fn on_neighbours(&mut self, now: Duration, place: Option<Neighbours>) {
        self.is_led = place.is_some();
        let leads = place.as_ref().is_some_and(|place| place.leader.id == self.config.contact.id);
        self.leading
            .take_if(|leading| !leads || place.as_ref().is_some_and(|new| new.cluster != leading.roster.cluster));
        let Some(place) = place else { return };
        if leads && self.leading.is_none() {
            self.leading = Some(Leading { roster: Roster::new(place.cluster, now), searches: Searches::default() });
        }
        let has_new_leader = self.place.as_ref().is_none_or(|old| old.leader != place.leader);
        let has_new_cluster = self.place.as_ref().is_none_or(|old| old.cluster != place.cluster);
        self.gossip.on_moved(now, has_new_leader, has_new_cluster);
        self.audits.extent.on_moved(now, self.place.as_ref(), &place);
        self.place = Some(place);
    }

    fn on_message(&mut self, now: Duration, from: Contact, body: Body) {
        let Self { ledger, gossip, out, .. } = self;
        match body {
            Body::CheckInReply(reply) => gossip.on_check_in_reply(now, from, reply, ledger, out),
            Body::Buckets(buckets) => out.send(from, Body::Histories(gossip::answer(now, &buckets, ledger))),
            Body::Histories(histories) => gossip.on_histories(now, from, histories, ledger, out),
            Body::Found(found) => self.wants.on_found(now, ContentId(found.content), stream_of(found), out),
            Body::WhoHas(question) if question.asker.is_none() => self.on_who_has(from, question),
            Body::Serve(serve) => self.holdings.on_serve(now, from, ContentId(serve.content), out),
            Body::Audit(audit) => self.on_audit(from, &audit),
            Body::AuditReply(reply) => self.audits.on_reply(now, from, reply),
            Body::Nominees(nominees) => self.audits.on_nominees(now, &nominees),
            Body::Greeting(Greeting { is_reply: false, .. }) if self.leading.is_none() => {
                let leader = self.place.as_ref().filter(|_| self.is_led).map(|place| place.leader);
                out.send(from, Body::Referral(Referral { leader }));
            }
            other => self.on_message_to_leader(now, from, other),
        }
    }

    fn on_message_to_leader(&mut self, now: Duration, from: Contact, body: Body) {
        let Self { ledger, gossip, out, leading: Some(Leading { roster, searches }), .. } = self else { return };
        match body {
            Body::CheckIn(check_in) => {
                let revision = roster.on_check_in(now, from, check_in);
                let reply = CheckInReply { digest: ledger.digest(), synced: gossip.is_current(), revision };
                out.send(from, Body::CheckInReply(reply));
            }
            Body::Greeting(greeting) if greeting.cluster != roster.cluster.to_wire() => {
                roster.on_greeting(now, from, &greeting);
                if greeting.is_reply {
                    gossip.compare(from, greeting.digest, greeting.synced, ledger, out);
                } else {
                    out.send(from, Body::Greeting(Greeting { is_reply: true, ..gossip.greeting(now, roster, ledger) }));
                }
            }
            // A referral is followed only from a host that was listed, so two hosts cannot pass a greeting round.
            Body::Referral(Referral { leader }) => {
                let is_listed = self.place.as_ref().is_some_and(|place| place.others.contains(&from));
                let leader = leader.filter(|&leader| is_listed && leader != out.me());
                if gossip.on_referral(from, leader) {
                    leader
                        .into_iter()
                        .for_each(|to| out.send(to, Body::Greeting(gossip.greeting(now, roster, ledger))));
                }
            }
            Body::AskNominees(_) => {
                let has_others = self.place.as_ref().is_some_and(|place| !place.others.is_empty());
                if now >= roster.since + ROSTER_WARM_UP && roster.knows_neighbours(now, has_others) {
                    out.send(from, Body::Nominees(Nominees { nominees: roster.all_nominees(now) }));
                }
            }
            Body::Find(find) => searches.on_find(now, from, ContentId(find.content), out),
            Body::WhoHas(question) => searches.on_flood(now, from, question, roster, out),
            Body::Has(answer) => {
                self.audits.on_has(now, &answer, ledger);
                searches.on_has(now, answer, roster, out);
            }
            Body::Serving(served) => searches.on_serving(now, from, ContentId(served.content), stream_of(served), out),
            _ => {}
        }
    }

    fn on_who_has(&mut self, from: Contact, question: WhoHas) {
        let content = ContentId(question.content);
        let me = self.config.contact;
        let is_keeper = self.ledger.versions_of(content).any(|version| version.keepers.includes(&me));
        if self.holdings.has(content) && (self.config.may_keep || is_keeper) {
            self.out.send(from, Body::Has(Has { content: content.0, holder: Some(me), flood: question.flood }));
        }
    }

    fn on_audit(&mut self, from: Contact, audit: &Audit) {
        let cluster = ClusterId::or_zero(self.place.as_ref().map(|place| place.cluster));
        let mut reply = AuditReply { cluster, ..AuditReply::default() };
        for &id in &audit.versions {
            let version = self.ledger.version(VersionId(id));
            let refusal = version.and_then(|version| self.holdings.refusal(version.record.content));
            match (version, refusal) {
                (Some(version), _) if self.has_synced(version) => reply.held.push(id),
                (_, Some(reason)) => reply.refusals.push(Refusal { version: id, reason: reason.into() }),
                _ => reply.lacking.push(id),
            }
        }
        self.out.send(from, Body::AuditReply(reply));
    }

    fn has_synced(&self, version: &Version) -> bool {
        let has_content = !version.has_content() || self.holdings.has(version.record.content);
        let has_entry = version.life == Life::Durable || !self.unsynced.contains_key(&version.record.name);
        has_content && has_entry
    }

    /// Delivers what the host sent itself, and acts on every change to the ledger. `sender` already knows of those.
    fn settle(&mut self, now: Duration, mut sender: Option<Contact>) {
        loop {
            let changed = self.ledger.take_changed();
            if !changed.is_empty() {
                self.persist(now, &changed);
                self.spread(now, &changed, sender);
                self.audits.on_changed(now, &changed, &self.ledger, &self.config.contact);
                self.wants_changed |=
                    changed.iter().flat_map(|name| self.ledger.history(name)).any(Version::is_published);
            }
            for content in self.ledger.take_released() {
                self.holdings.release(content, &mut self.out);
            }
            sender = None;
            let Some(body) = self.out.next_to_self() else { break };
            self.on_message(now, self.config.contact, body);
        }
        if std::mem::take(&mut self.wants_changed) {
            self.update_wants(now);
        }
    }

    fn persist(&mut self, now: Duration, names: &BTreeSet<String>) {
        if names.is_empty() {
            return;
        }
        self.writes += 1;
        let mut histories = Vec::new();
        for name in names {
            let history = History { stored_ms: now.as_millis() as u64, ..self.ledger.to_wire(name, now) };
            let bytes = if history.versions.is_empty() { Bytes::new() } else { history.encode_to_vec().into() };
            histories.push((name.clone(), bytes));
            self.unsynced.insert(name.clone(), self.writes);
        }
        self.out.emit(Output::Persist { number: self.writes, histories });
    }

    fn spread(&mut self, now: Duration, names: &BTreeSet<String>, sender: Option<Contact>) {
        let mut hosts: Vec<_> = match &self.leading {
            Some(Leading { roster, .. }) => roster.members(now).chain(roster.neighbours()).collect(),
            None => self.place.iter().map(|place| place.leader).collect(),
        };
        hosts.retain(|&host| host != self.config.contact && Some(host) != sender);
        gossip::push(now, names, &self.ledger, hosts, &mut self.out);
    }

    /// The host wants what its receivers wait for, and what it is to keep.
    fn update_wants(&mut self, now: Duration) {
        let me = &self.config.contact;
        let kept = self.ledger.published().filter(|version| version.has_content() && version.keepers.includes(me));
        let kept =
            kept.map(|version| version.record.content).filter(|&content| self.holdings.refusal(content).is_none());
        let wanted = kept.chain(self.awaited.iter().copied()).filter(|&content| !self.holdings.has(content)).collect();
        self.wants.set(now, &wanted, &mut self.out);
    }
}

fn stream_of(served: Served) -> Option<Stream> {
    let session = SessionId::from_wire(served.session)?;
    treecast_proto::check_name(&served.stream).ok()?;
    Some(Stream { session, name: served.stream })
}
