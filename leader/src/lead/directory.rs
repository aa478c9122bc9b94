//! What each leader knows of the other clusters.
//!
//! A leader pushes each change of its own summary to all the others. Once a second it compares a digest with the
//! next cluster on the ring of identifiers, which finds dead clusters at a constant cost. Where digests differ, it
//! pulls what it lacks. Pulls and their answers are rationed, or a crowd of new leaders would swamp the older ones.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::Rng;
use treecast_proto::{
    ClusterId, Contact, Gossip, Redirect, Summary,
    gossip::{Step, Version},
    message::Body,
    mix,
};

use super::{Context, Every};

const ROUND: Duration = Duration::from_secs(1);
/// After this much silence the cluster's other supernodes are asked too, and so is the next cluster on the ring.
const DOUBT_AFTER: Duration = Duration::from_millis(1500);
/// Several elections fit in this.
const GONE_AFTER: Duration = Duration::from_secs(6);
/// Pushes are spaced by this for each leader that they go to.
const PUSH_COST: Duration = Duration::from_millis(25);
const MAX_WATCHED: usize = 32;
/// By now every copy of a dead cluster's summary has met its tombstone.
const TOMBSTONE_LIFE: Duration = Duration::from_secs(600);
/// With nobody to vouch for it, a directory that has not grown for this long is taken to be whole.
const SYNC_PATIENCE: Duration = Duration::from_secs(3);
/// Pulls are spaced by this for each version that they list, and full answers for each summary: about 1.5 Mbit/s.
const ENTRY_COST: Duration = Duration::from_millis(2);
/// A leader that has just given a full answer names this many others, which can be asked instead.
const REFERRALS: usize = 4;
/// After second-hand news, a random leader is asked in this many rounds, so that it spreads as an epidemic does.
const RUMOUR_ROUNDS: u64 = 3;
const MAX_LOST: usize = 64;
const MAX_CLUSTERS: usize = 50_000;

#[derive(Default)]
pub struct Directory {
    own: Summary,
    published: Duration,
    live: BTreeMap<ClusterId, Summary>,
    tombstones: BTreeMap<ClusterId, (Summary, Duration)>,
    /// The sum of the hashes of the versions in `live`.
    digest: u64,
    /// Counts changes to `live`.
    pub revision: u64,
    unanswered: BTreeMap<ClusterId, Duration>,
    /// Hosts that fell silent. They may be beyond a partition, and are tried in turn so that it heals.
    lost: VecDeque<Contact>,
    /// When it last gained a cluster.
    grew: Duration,
    synced: bool,
    /// The leader to pull from next, and whether its cluster is unknown here.
    differs: Option<(Contact, bool)>,
    pulls: Every,
    next_answer: Duration,
    /// The last round in which to spread second-hand news.
    rumour_until: u64,
    rounds: u64,
    round: Every,
}

fn version(summary: &Summary) -> Version {
    Version { cluster: summary.cluster, term: summary.term, serial: summary.serial, gone: summary.gone }
}

fn age(version: Version) -> (u64, u64, bool) {
    (version.term, version.serial, version.gone)
}

fn hash(summary: &Summary) -> u64 {
    mix(mix(summary.cluster, summary.term), summary.serial)
}

/// Only summaries that name their leader are kept.
pub fn leader(summary: &Summary) -> Contact {
    summary.leader.unwrap_or_default()
}

fn push(summaries: Vec<Summary>) -> Body {
    Body::Gossip(Gossip { summaries, ..Gossip::default() })
}

impl Directory {
    pub fn new(now: Duration) -> Self {
        Self { published: now, grew: now, ..Self::default() }
    }

    pub fn own(&self) -> &Summary {
        &self.own
    }

    /// The other clusters.
    pub fn iter(&self) -> impl Iterator<Item = &Summary> {
        self.live.values()
    }

    /// Any live cluster, this one included.
    pub fn get(&self, cluster: ClusterId) -> Option<&Summary> {
        if cluster == self.own.cluster { Some(&self.own) } else { self.live.get(&cluster) }
    }

    /// The number of clusters, this one included.
    pub fn len(&self) -> usize {
        self.live.len() + 1
    }

    /// Whether it can be trusted to hold the whole group.
    pub fn is_synced(&self, cx: &Context) -> bool {
        let alone = cx.hints.others.is_empty() && self.live.is_empty();
        self.synced || alone || cx.since(self.grew) >= SYNC_PATIENCE
    }

    pub fn broadcast(&self, cx: &mut Context, body: &Body) {
        self.live.values().for_each(|summary| cx.send(leader(summary), body.clone()));
    }

    /// Tells the others of this cluster's summary, if it differs from the last.
    pub fn publish(&mut self, cx: &mut Context, summary: Summary) {
        let summary = Summary { cluster: cx.cluster, term: cx.term, serial: self.own.serial, ..summary };
        // Streams cannot wait. The rest changes in bursts while a cluster forms, and each push goes to every leader.
        let urgent = self.own.serial == 0 || summary.announcements != self.own.announcements;
        if summary != self.own && (urgent || cx.since(self.published) >= PUSH_COST * self.live.len() as u32) {
            self.own = summary;
            self.republish(cx);
        }
    }

    fn republish(&mut self, cx: &mut Context) {
        self.own.serial += 1;
        self.published = cx.now;
        self.broadcast(cx, &push(vec![self.own.clone()]));
    }

    /// Tells the others that this cluster is no more.
    pub fn retire(&mut self, cx: &mut Context) {
        self.own = Summary { gone: true, announcements: Vec::new(), ..self.own.clone() };
        self.republish(cx);
    }

    pub fn lose(&mut self, host: Contact) {
        if host.dialable() && !self.lost.contains(&host) {
            self.lost.truncate(MAX_LOST - 1);
            self.lost.push_front(host);
        }
    }

    /// Hosts through which a member or a successor can find the group again. They are not leaders where that can be
    /// helped, as whatever killed this leader may have killed those too.
    pub fn others(&self, cx: &Context) -> Vec<Contact> {
        if !self.is_synced(cx) {
            return cx.hints.others.clone();
        }
        let mut others = Vec::new();
        for start in [cx.cluster, mix(cx.cluster, 1), mix(cx.cluster, 2), mix(cx.cluster, 3)] {
            let Some(summary) = self.ring(start).next() else { break };
            let follower = summary.supernodes.iter().find(|&&host| host != leader(summary) && !others.contains(&host));
            others.extend(follower.copied().or(summary.leader).filter(|host| !others.contains(host)));
        }
        others
    }

    fn ring(&self, start: ClusterId) -> impl Iterator<Item = &Summary> {
        self.live.range(start..).chain(self.live.range(..start)).map(|(_, summary)| summary)
    }

    fn digest(&self) -> u64 {
        self.digest.wrapping_add(hash(&self.own))
    }

    fn gossip(&self, step: Step) -> Gossip {
        let (cluster, digest) = (self.own.cluster, self.digest());
        Gossip { step: step.into(), cluster, digest, whole: self.synced, ..Gossip::default() }
    }

    fn ask(&self, cx: &mut Context, host: Contact) {
        cx.send(host, Body::Gossip(self.gossip(Step::Digest)));
    }

    pub fn on_redirect(&mut self, cx: &mut Context, from: Contact, redirect: Redirect) {
        self.lost.retain(|host| host.address() != from.address());
        let known = self.get(redirect.cluster).is_some_and(|summary| summary.leader == redirect.leader);
        let is_news = redirect.cluster != cx.cluster && (!known || self.unanswered.contains_key(&redirect.cluster));
        if let Some(host) = redirect.leader.filter(|_| is_news) {
            self.ask(cx, host);
        }
    }

    /// Says whether any stream, or any leader that a stream depends on, may have changed.
    pub fn on_gossip(&mut self, cx: &mut Context, from: Contact, gossip: Gossip) -> bool {
        self.lost.retain(|host| host.address() != from.address());
        self.unanswered.remove(&gossip.cluster);
        if from.id == cx.me.id {
            return false;
        }
        self.synced = self.is_synced(cx);
        if gossip.step() == Step::Digest {
            cx.send(from, Body::Gossip(self.gossip(Step::Answer)));
        }
        match gossip.step() {
            Step::Digest | Step::Answer if gossip.digest != self.digest() => {
                // A stranger may be the only way to another part of the group.
                let stranger = self.get(gossip.cluster).is_none_or(|summary| summary.leader != Some(from));
                self.differs = self.differs.filter(|&(_, held)| held && !stranger).or(Some((from, stranger)));
                self.pull(cx);
            }
            Step::Versions => self.supply(cx, from, &gossip.versions),
            Step::Digest | Step::Answer | Step::Push => self.synced |= gossip.whole,
        }
        gossip.summaries.into_iter().fold(false, |changed, summary| self.learn(cx, from, summary) | changed)
    }

    fn pull(&mut self, cx: &mut Context) {
        if self.differs.is_some() && self.pulls.due(cx.now, 2 * ENTRY_COST * self.len() as u32) {
            let versions = self.iter().chain([&self.own]).map(version).collect();
            let body = Body::Gossip(Gossip { versions, ..self.gossip(Step::Versions) });
            self.differs.take().into_iter().for_each(|(host, _)| cx.send(host, body.clone()));
        }
    }

    /// Answers a pull with the summaries that are newer here.
    fn supply(&mut self, cx: &mut Context, to: Contact, versions: &[Version]) {
        let theirs: BTreeMap<_, _> = versions.iter().map(|version| (version.cluster, age(*version))).collect();
        let is_news =
            |summary: &&Summary| theirs.get(&summary.cluster).is_none_or(|&their| age(version(summary)) > their);
        let buried = self.tombstones.values().map(|(summary, _)| summary).filter(|s| theirs.contains_key(&s.cluster));
        let mut news = [&self.own].into_iter().chain(self.ring(cx.rng.random())).chain(buried).filter(is_news);
        let limit = if cx.now < self.next_answer { REFERRALS } else { usize::MAX };
        let summaries: Vec<_> = news.by_ref().take(limit).cloned().collect();
        let whole = self.synced && news.next().is_none();
        drop(news);
        self.next_answer = self.next_answer.max(cx.now + ENTRY_COST * summaries.len() as u32);
        cx.send(to, Body::Gossip(Gossip { summaries, whole, ..self.gossip(Step::Push) }));
    }

    fn learn(&mut self, cx: &mut Context, from: Contact, mut summary: Summary) -> bool {
        let cluster = summary.cluster;
        if cluster == cx.cluster {
            if summary.gone && summary.term == cx.term && summary.serial == self.own.serial {
                self.republish(cx);
            }
            return false;
        }
        let held = self.live.get(&cluster).or(self.tombstones.get(&cluster).map(|(summary, _)| summary));
        let full = held.is_none() && self.live.len() + self.tombstones.len() >= MAX_CLUSTERS;
        if cluster == 0
            || summary.leader.is_none()
            || full
            || held.is_some_and(|held| age(version(held)) >= age(version(&summary)))
        {
            return false;
        }
        summary.announcements.retain(|announcement| announcement.check().is_ok());
        self.revision += 1;
        self.unanswered.remove(&cluster);
        self.tombstones.remove(&cluster);
        let old = self.live.remove(&cluster);
        self.digest = self.digest.wrapping_sub(old.as_ref().map_or(0, hash));
        let streams =
            !summary.announcements.is_empty() || old.as_ref().is_some_and(|old| !old.announcements.is_empty());
        let hearsay = from.id != leader(&summary).id;
        if hearsay && from.id != cx.me.id {
            self.rumour_until = self.rounds + RUMOUR_ROUNDS;
        }
        if summary.gone {
            if hearsay && old.is_some() {
                // If it is alive on this side of a partition, it answers with a newer summary.
                cx.send(leader(&summary), push(vec![summary.clone()]));
                summary.supernodes.iter().for_each(|&host| self.lose(host));
            }
            self.tombstones.insert(cluster, (summary, cx.now));
        } else {
            if old.is_none() {
                self.grew = cx.now;
            }
            let new_leader = old.is_none_or(|old| old.leader != summary.leader);
            if hearsay && new_leader && cx.since(self.published) < GONE_AFTER {
                // It missed this cluster's last push.
                cx.send(leader(&summary), push(vec![self.own.clone()]));
            }
            self.digest = self.digest.wrapping_add(hash(&summary));
            self.live.insert(cluster, summary);
        }
        streams
    }

    pub fn tick(&mut self, cx: &mut Context) {
        self.synced = self.is_synced(cx);
        self.pull(cx);
        if !self.round.due(cx.now, ROUND) {
            return;
        }
        self.rounds += 1;
        self.tombstones.retain(|_, (_, buried)| cx.now < *buried + TOMBSTONE_LIFE);
        self.watch(cx);
        let hints = cx.hints;
        if !self.synced || self.live.is_empty() {
            // The answer is the whole directory, so at first only one is asked.
            let count = if self.live.is_empty() { self.rounds as usize } else { 1 };
            let others = hints.others.iter().cycle().skip(self.rounds as usize - 1).take(count.min(hints.others.len()));
            others.for_each(|&host| self.ask(cx, host));
        }
        if let Some(host) = self.lost.pop_front() {
            self.lost.push_back(host);
            self.ask(cx, host);
        }
        if self.rounds.is_multiple_of(10) || self.rounds <= self.rumour_until {
            self.ring(cx.rng.random()).next().into_iter().for_each(|summary| self.ask(cx, leader(summary)));
        }
        // A seed finds a part of the group that this one has never met.
        if self.rounds.is_multiple_of(10) || self.live.is_empty() && hints.others.is_empty() {
            let seed = cx.rng.random_range(0..hints.seeds.len().max(1));
            // All leaders have the same few seeds, so the more leaders there are, the less often each one asks.
            let seed = hints.seeds.get(seed).filter(|_| cx.rng.random_range(0..self.len()) < 8);
            seed.into_iter().for_each(|&host| self.ask(cx, host));
        }
    }

    /// Asks the next clusters on the ring, up to the first that answers, and buries those that stay silent.
    fn watch(&mut self, cx: &mut Context) {
        let (mut unanswered, mut dead) = (BTreeMap::new(), Vec::new());
        for summary in self.ring(cx.cluster).take(MAX_WATCHED) {
            let asked = self.unanswered.get(&summary.cluster).copied().unwrap_or(cx.now);
            unanswered.insert(summary.cluster, asked);
            self.ask(cx, leader(summary));
            if cx.since(asked) < DOUBT_AFTER {
                break;
            }
            let followers = summary.supernodes.iter().filter(|&&host| host != leader(summary));
            followers.for_each(|&host| self.ask(cx, host));
            if cx.since(asked) >= GONE_AFTER {
                dead.push(Summary { gone: true, announcements: Vec::new(), ..summary.clone() });
            }
        }
        self.unanswered = unanswered;
        if !dead.is_empty() {
            tracing::warn!(clusters = dead.len(), "giving up on silent clusters");
            for summary in &dead {
                self.learn(cx, cx.me, summary.clone());
            }
            self.broadcast(cx, &push(dead));
        }
    }
}
