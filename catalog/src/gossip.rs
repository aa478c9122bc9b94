//! Keeping every host's ledger the same.
//!
//! A change is pushed at once: from a member to its leader, and from a leader to its members and neighbours. To mend
//! what is lost, a member checks in with its leader and a leader greets its neighbours every few seconds. If the
//! answer's digest differs, the asker sends a digest of each bucket of names, and the two swap the buckets that differ.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use treecast_proto::{
    Contact, Uptake,
    catalog_message::{Body, Buckets, CheckIn, CheckInReply, Greeting, Histories},
    id::HostId,
};

use crate::{
    api::{Config, Neighbours},
    ledger::{Ledger, bucket_of},
    outbox::Outbox,
    roster::Roster,
    tuning::{
        BUCKETS, GOSSIP_PERIOD, MAX_UPTAKES, NOMINEES_PER_CLUSTER, SYNC_PATIENCE, SYNC_PERIOD, VERSIONS_PER_ANSWER,
    },
};

/// Whether the ledger can be taken to hold all that the group knows.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Currency {
    /// The host has had no leader yet.
    Unplaced,
    /// It has had one since this time, and has not caught up.
    Behind { since: Duration },
    /// It has caught up with a host that had, or it leads the only cluster.
    Synced,
    /// Nobody has answered.
    Unanswered,
}

pub struct Gossip {
    currency: Currency,
    /// The host that is being caught up with, if that one was current.
    pulling_from: Option<Contact>,
    due: Duration,
    uptakes: Vec<Uptake>,
    revision: u64,
    acknowledged: u64,
    /// For each host that stands for another cluster, the leader that it has named.
    referrals: BTreeMap<HostId, Contact>,
}

impl Gossip {
    pub fn new(now: Duration) -> Self {
        Self {
            currency: Currency::Unplaced,
            pulling_from: None,
            due: now,
            uptakes: Vec::new(),
            // From the clock, so that it differs from the revision that an earlier run left with the leader.
            revision: now.as_micros() as u64 + 1,
            acknowledged: 0,
            referrals: BTreeMap::new(),
        }
    }

    /// Whether there is no more to wait for.
    pub fn is_current(&self) -> bool {
        matches!(self.currency, Currency::Synced | Currency::Unanswered)
    }

    /// Whether the host's leader has a catalog, so that others hear of its changes.
    pub fn is_heard(&self) -> bool {
        self.acknowledged != 0
    }

    pub fn deadline(&self) -> Duration {
        self.due
    }

    /// The host has a new leader or new neighbours. In a new cluster it may have been away, and must catch up.
    pub fn on_moved(&mut self, now: Duration, has_new_leader: bool, has_new_cluster: bool) {
        self.due = now;
        if has_new_leader {
            self.acknowledged = 0;
        }
        if has_new_cluster {
            self.currency = Currency::Behind { since: now };
        }
    }

    pub fn set_uptake(&mut self, now: Duration, uptake: Uptake) {
        self.uptakes.retain(|known| known.name != uptake.name || known.output != uptake.output);
        if self.uptakes.len() >= MAX_UPTAKES {
            self.uptakes.remove(self.uptakes.iter().position(|known| !known.subscribed).unwrap_or(0));
        }
        self.uptakes.push(uptake);
        self.revision += 1;
        self.due = now;
    }

    /// Checks in with the leader. A leader also greets its neighbours.
    pub fn tick(&mut self, now: Duration, round: Round, out: &mut Outbox) {
        if now < self.due {
            return;
        }
        if matches!(self.currency, Currency::Behind { since } if now >= since + SYNC_PATIENCE) {
            self.currency = Currency::Unanswered;
        }
        let Round { config, place, roster, ledger } = round;
        let has_uptakes = self.acknowledged != self.revision;
        let check_in = CheckIn {
            host: config.name.clone(),
            may_keep: config.may_keep,
            lasting: config.lasting,
            revision: self.revision,
            has_uptakes,
            uptakes: if has_uptakes { self.uptakes.clone() } else { Vec::new() },
        };
        out.send(place.leader, Body::CheckIn(check_in));
        if let Some(roster) = roster {
            self.greet_neighbours(now, place, roster, ledger, out);
        }
        self.due = now + if self.is_current() { GOSSIP_PERIOD } else { SYNC_PERIOD };
    }

    fn greet_neighbours(
        &mut self,
        now: Duration,
        place: &Neighbours,
        roster: &Roster,
        ledger: &Ledger,
        out: &mut Outbox,
    ) {
        if place.others.is_empty() {
            self.currency = Currency::Synced;
        }
        let answers = |leader: &Contact| roster.neighbours().any(|neighbour| neighbour == *leader);
        let is_listed = |id: &HostId| place.others.iter().any(|other| other.id == id.to_wire());
        self.referrals.retain(|id, leader| is_listed(id) && answers(leader));
        for other in &place.others {
            let referred = HostId::from_wire(other.id).and_then(|id| self.referrals.get(&id));
            out.send(*referred.unwrap_or(other), Body::Greeting(self.greeting(now, roster, ledger)));
        }
    }

    pub fn greeting(&self, now: Duration, roster: &Roster, ledger: &Ledger) -> Greeting {
        let mut nominees = roster.own_nominees(now);
        nominees.truncate(NOMINEES_PER_CLUSTER);
        let cluster = roster.cluster.to_wire();
        Greeting { cluster, digest: ledger.digest(), nominees, is_reply: false, synced: self.is_current() }
    }

    /// A greeted host does not lead. The leader that it names is greeted in its place; this says whether that is new.
    pub fn on_referral(&mut self, from: Contact, leader: Option<Contact>) -> bool {
        self.referrals.retain(|_, referred| *referred != from);
        let Some((id, leader)) = HostId::from_wire(from.id).zip(leader) else { return false };
        self.referrals.insert(id, leader) != Some(leader)
    }

    pub fn on_check_in_reply(
        &mut self,
        now: Duration,
        from: Contact,
        reply: CheckInReply,
        ledger: &Ledger,
        out: &mut Outbox,
    ) {
        let is_news = std::mem::replace(&mut self.acknowledged, reply.revision) != reply.revision;
        if is_news && reply.revision != self.revision {
            self.due = now;
        }
        if from != out.me() {
            self.compare(from, reply.digest, reply.synced, ledger, out);
        }
    }

    /// Acts on the digest in an answer. `is_current` is what that host said of its own ledger.
    pub fn compare(&mut self, from: Contact, digest: u64, is_current: bool, ledger: &Ledger, out: &mut Outbox) {
        if digest != ledger.digest() {
            self.pulling_from = is_current.then_some(from);
            out.send(from, Body::Buckets(Buckets { digests: ledger.buckets().to_vec() }));
        } else if is_current {
            self.currency = Currency::Synced;
        }
    }

    /// Merges histories, and sends back those of which this host has more.
    pub fn on_histories(
        &mut self,
        now: Duration,
        from: Contact,
        message: Histories,
        ledger: &mut Ledger,
        out: &mut Outbox,
    ) {
        let mut told = BTreeSet::new();
        let mut owed = BTreeSet::new();
        for (name, has_more) in message.histories.into_iter().filter_map(|history| ledger.merge_wire(history, now)) {
            if has_more {
                owed.insert(name.clone());
            }
            told.insert(name);
        }
        if !message.buckets.is_empty() {
            let was_compared = |name: &str| message.buckets.contains(&(bucket_of(name) as u32));
            owed.extend(ledger.names().filter(|&name| was_compared(name) && !told.contains(name)).map(String::from));
        }
        push(now, &owed, ledger, [from], out);
        if message.more {
            self.due = self.due.min(now + SYNC_PERIOD);
        } else if message.is_answer && self.pulling_from.take_if(|host| *host == from).is_some() {
            self.currency = Currency::Synced;
        }
    }
}

/// What a round of gossip is about.
pub struct Round<'a> {
    pub config: &'a Config,
    pub place: &'a Neighbours,
    /// If the host leads.
    pub roster: Option<&'a Roster>,
    pub ledger: &'a Ledger,
}

/// Sends these names' histories to these hosts.
pub fn push(
    now: Duration,
    names: &BTreeSet<String>,
    ledger: &Ledger,
    hosts: impl IntoIterator<Item = Contact>,
    out: &mut Outbox,
) {
    let histories: Vec<_> = names.iter().map(|name| ledger.to_wire(name, now)).collect();
    if !histories.is_empty() {
        for host in hosts {
            out.send(host, Body::Histories(Histories { histories: histories.clone(), ..Histories::default() }));
        }
    }
}

/// The histories in the buckets that differ from another host's.
pub fn answer(now: Duration, theirs: &Buckets, ledger: &Ledger) -> Histories {
    let mut by_bucket = vec![Vec::new(); BUCKETS];
    ledger.names().for_each(|name| by_bucket[bucket_of(name)].push(name));
    let mut answer = Histories { is_answer: true, ..Histories::default() };
    let mut versions = 0;
    for (bucket, digest) in ledger.buckets().iter().enumerate() {
        if theirs.digests.get(bucket) == Some(digest) {
            continue;
        }
        if versions >= VERSIONS_PER_ANSWER {
            answer.more = true;
            break;
        }
        answer.buckets.push(bucket as u32);
        for name in &by_bucket[bucket] {
            versions += ledger.history(name).len();
            answer.histories.push(ledger.to_wire(name, now));
        }
    }
    answer
}
