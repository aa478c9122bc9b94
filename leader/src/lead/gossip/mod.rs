//! Keeping the directory true, by gossip among the leaders.
//!
//! A leader *pushes* each change of its own summary to all the others. Each round it also *pings* a few with a digest
//! of its directory, and where two digests differ it *pulls* what it lacks. Four parts decide whom and when:
//!
//! | Part | Decides |
//! |---|---|
//! | `failure_detector` | Whom to ping to find dead clusters, and when to give one up |
//! | `fan_out` | Who passes a push on to whom, in a large group |
//! | `healing` | Whom to ping to find the parts of the group that are missing |
//! | `rationing` | When a push, a pull or a full answer may go |

mod failure_detector;
mod fan_out;
mod healing;
mod rationing;

use std::{collections::BTreeMap, time::Duration};

use failure_detector::FailureDetector;
use healing::Healing;
use rand::Rng;
use rationing::Rationing;

use super::{
    context::{Context, Outbox},
    directory::{Directory, Recorded},
    periodic::Periodic,
};
use crate::{
    model::{ClusterId, Contact, Digest, Gossip, Outgoing, Peer, Summary, Version},
    tuning::{FILLING_ROUND, GONE_AFTER, GOSSIP_ROUND},
};

pub struct Gossiper {
    failure_detector: FailureDetector,
    healing: Healing,
    rationing: Rationing,
    round_timer: Periodic,
    last_healing: Duration,
}

/// What follows from the summaries in one message.
#[derive(Default)]
struct Learnt {
    /// One of them is news of a cluster that has or had streams.
    concerns_streams: bool,
    /// Those that have missed this cluster's last push. For a new leader that is all of them.
    unaware_leaders: Vec<Peer>,
}

impl Gossiper {
    pub fn new(cx: &Context) -> Self {
        Self {
            failure_detector: FailureDetector::default(),
            healing: Healing::new(&cx.hints.lost),
            rationing: Rationing::new(cx.now),
            round_timer: Periodic::default(),
            last_healing: cx.now,
        }
    }

    /// Tells the others of this cluster's summary, if it differs from the last.
    pub fn publish(&mut self, cx: &Context, mut summary: Summary, directory: &mut Directory, out: &mut Outbox) {
        let last = directory.own();
        summary.version.serial = last.version.serial;
        // Streams cannot wait. The rest changes in bursts while a cluster forms, and each push goes to every leader.
        let is_urgent = last.version.serial == 0 || summary.streams != last.streams;
        if is_urgent || summary != *last && self.rationing.may_push(cx.now, directory.len() - 1) {
            self.push_own(cx, summary, directory, out);
        }
    }

    /// Tells the others that this cluster is no more.
    pub fn retire(&mut self, cx: &Context, directory: &mut Directory, out: &mut Outbox) {
        self.push_own(cx, directory.own().tombstone(), directory, out);
    }

    fn push_own(&mut self, cx: &Context, summary: Summary, directory: &mut Directory, out: &mut Outbox) {
        let has_news_of_streams = summary.streams != directory.own().streams;
        directory.set_own(summary);
        self.rationing.on_pushed(cx.now);
        if has_news_of_streams {
            out.broadcast(directory.leaders(), push(directory.own()));
        } else {
            fan_out::push_to_all(vec![directory.own().clone()], directory, out);
        }
    }

    /// A member was evicted for its silence. It may be alive beyond a partition.
    pub fn on_host_lost(&mut self, host: Peer) {
        self.healing.on_lost(host.into());
    }

    pub fn on_redirect(
        &mut self,
        from: Peer,
        cluster: ClusterId,
        leader: Peer,
        directory: &Directory,
        out: &mut Outbox,
    ) {
        self.healing.on_heard(from);
        let is_known = directory.get(cluster).is_some_and(|summary| summary.leader == leader);
        if cluster != directory.own().cluster && (!is_known || self.failure_detector.is_awaiting(cluster)) {
            ping([leader.into()], directory, out);
        }
    }

    /// Says whether any stream, or any leader that a stream depends on, may have changed.
    pub fn on_gossip(
        &mut self,
        cx: &Context,
        from: Peer,
        gossip: Gossip,
        directory: &mut Directory,
        rng: &mut impl Rng,
        out: &mut Outbox,
    ) -> bool {
        self.healing.on_heard(from);
        if let Some(digest) = gossip.digest() {
            self.failure_detector.on_heard(digest.cluster);
        }
        if from.id == cx.me.id {
            return false;
        }
        if directory.is_complete(cx) {
            directory.mark_complete();
        }
        let is_passed_on = matches!(gossip, Gossip::PassedOn(_));
        let mut news = Vec::new();
        match gossip {
            Gossip::Push(summaries) | Gossip::PassedOn(summaries) => news = summaries,
            Gossip::PushFor(summaries, leaders) => {
                out.broadcast(leaders.into_iter(), Outgoing::Gossip(Gossip::PassedOn(summaries.clone())));
                news = summaries;
            }
            Gossip::Ping(digest) => {
                out.send(from, Outgoing::Gossip(Gossip::Ack(directory.digest())));
                self.compare(cx, from, digest, directory, out);
            }
            Gossip::Ack(digest) => self.compare(cx, from, digest, directory, out),
            Gossip::Pull(_, versions) => {
                let reply = self.pull_reply(cx, versions.into_iter().collect(), directory, rng);
                out.send(from, Outgoing::Gossip(reply));
            }
            Gossip::PullReply(digest, summaries) => {
                if digest.complete {
                    directory.mark_complete();
                }
                news = summaries;
            }
        }
        let mut learnt = Learnt::default();
        for summary in &news {
            // What is passed on has gone to every leader, so it is no rumour, and its subject needs no answer from each.
            let teller = if is_passed_on { summary.leader } else { from };
            self.learn(cx, teller, summary, directory, &mut learnt, out);
        }
        fan_out::push_to(learnt.unaware_leaders, directory, out);
        learnt.concerns_streams
    }

    fn compare(&mut self, cx: &Context, from: Peer, theirs: Digest, directory: &mut Directory, out: &mut Outbox) {
        if theirs.hash != directory.digest().hash {
            let is_stranger = directory.get(theirs.cluster).is_none_or(|summary| summary.leader != from);
            self.rationing.queue_pull(from, is_stranger);
            self.pull(cx, directory, out);
        } else if theirs.complete {
            directory.mark_complete();
        }
    }

    fn pull(&mut self, cx: &Context, directory: &Directory, out: &mut Outbox) {
        if let Some(leader) = self.rationing.take_pull(cx.now, directory.len()) {
            let held = directory.iter().chain([directory.own()]);
            let versions = held.map(|summary| (summary.cluster, summary.version)).collect();
            out.send(leader, Outgoing::Gossip(Gossip::Pull(directory.digest(), versions)));
        }
    }

    /// The summaries that are newer here.
    fn pull_reply(
        &mut self,
        cx: &Context,
        theirs: BTreeMap<ClusterId, Version>,
        directory: &Directory,
        rng: &mut impl Rng,
    ) -> Gossip {
        let alive = [directory.own()].into_iter().chain(directory.ring_from(rng.random()));
        let buried = directory.tombstones().filter(|summary| theirs.contains_key(&summary.cluster));
        let is_news = |summary: &&Summary| theirs.get(&summary.cluster).is_none_or(|&held| summary.version > held);
        let mut news = alive.chain(buried).filter(is_news);
        let summaries: Vec<_> = news.by_ref().take(self.rationing.reply_limit(cx.now)).cloned().collect();
        self.rationing.on_replied(cx.now, summaries.len());
        let mut digest = directory.digest();
        digest.complete &= news.next().is_none();
        Gossip::PullReply(digest, summaries)
    }

    fn learn(
        &mut self,
        cx: &Context,
        from: Peer,
        summary: &Summary,
        directory: &mut Directory,
        learnt: &mut Learnt,
        out: &mut Outbox,
    ) {
        if summary.cluster == cx.cluster {
            // Somebody has given this cluster up. A newer summary refutes that.
            if summary.version == (Version { gone: true, ..directory.own().version }) {
                self.push_own(cx, directory.own().clone(), directory, out);
            }
            return;
        }
        let Recorded::News { replaced } = directory.record(cx.now, summary) else { return };
        self.failure_detector.on_heard(summary.cluster);
        if from.id != summary.leader.id {
            if from.id != cx.me.id {
                self.healing.on_rumour();
            }
            self.tell_subject(cx, summary, replaced.as_deref(), learnt, out);
        }
        learnt.concerns_streams |= !summary.streams.is_empty() || replaced.is_some_and(|old| !old.streams.is_empty());
    }

    /// After second-hand news of a cluster, tells its leader what that one may not know.
    fn tell_subject(
        &mut self,
        cx: &Context,
        news: &Summary,
        old: Option<&Summary>,
        learnt: &mut Learnt,
        out: &mut Outbox,
    ) {
        if !news.version.gone {
            let is_new_leader = old.is_none_or(|old| old.leader != news.leader);
            if is_new_leader && cx.since(self.rationing.last_push()) < GONE_AFTER {
                learnt.unaware_leaders.push(news.leader);
            }
        } else if old.is_some() {
            // If it is alive on this side of a partition, it answers with a newer summary.
            out.send(news.leader, push(news));
            for &supernode in &news.supernodes {
                self.healing.on_lost(supernode.into());
            }
        }
    }

    pub fn tick(&mut self, cx: &Context, directory: &mut Directory, rng: &mut impl Rng, out: &mut Outbox) {
        if directory.is_complete(cx) {
            directory.mark_complete();
        }
        self.pull(cx, directory, out);
        let is_round = self.round_timer.fire(cx.now, GOSSIP_ROUND);
        if is_round {
            self.detect_failures(cx, directory, out);
        }
        let is_impatient = !directory.is_complete(cx) && cx.since(self.last_healing) >= FILLING_ROUND;
        if is_round || is_impatient {
            self.last_healing = cx.now;
            ping(self.healing.next_round(cx.hints, directory, rng), directory, out);
        }
    }

    fn detect_failures(&mut self, cx: &Context, directory: &mut Directory, out: &mut Outbox) {
        directory.expire_tombstones(cx.now);
        let round = self.failure_detector.next_round(cx.now, directory);
        ping(round.to_ping, directory, out);
        if !round.tombstones.is_empty() {
            tracing::warn!(clusters = round.tombstones.len(), "giving up on silent clusters");
            for tombstone in &round.tombstones {
                self.learn(cx, cx.me, tombstone, directory, &mut Learnt::default(), out);
            }
            fan_out::push_to_all(round.tombstones, directory, out);
        }
    }
}

fn push(summary: &Summary) -> Outgoing {
    Outgoing::Gossip(Gossip::Push(vec![summary.clone()]))
}

fn ping(hosts: impl IntoIterator<Item = Contact>, directory: &Directory, out: &mut Outbox) {
    for host in hosts {
        out.send(host, Outgoing::Gossip(Gossip::Ping(directory.digest())));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    /// What the leader says when the leader of cluster 2 tells it something.
    fn answers(directory: &mut Directory, gossip: Gossip) -> Vec<Outgoing> {
        let world = World::of(1);
        let mut out = Outbox::default();
        Gossiper::new(&world.cx()).on_gossip(&world.cx(), peer(20), gossip, directory, &mut rng(), &mut out);
        sent(out).into_iter().map(|(_, message)| message).collect()
    }

    #[test]
    fn a_digest_that_differs_is_acknowledged_and_pulled() {
        let answers =
            answers(&mut directory_of(&[2]), Gossip::Ping(Digest { cluster: cluster(2), hash: 5, complete: true }));
        assert!(matches!(answers[..], [Outgoing::Gossip(Gossip::Ack(_)), Outgoing::Gossip(Gossip::Pull(..))]));
    }

    #[test]
    fn a_pull_is_answered_with_only_what_is_newer() {
        let mut directory = directory_of(&[2, 3]);
        let held = vec![(HERE, directory.own().version), (cluster(2), summary(2).version)];
        let answers =
            answers(&mut directory, Gossip::Pull(Digest { cluster: cluster(2), hash: 5, complete: true }, held));
        assert_eq!(answers, [Outgoing::Gossip(Gossip::PullReply(directory.digest(), vec![summary(3)]))]);
    }

    #[test]
    fn a_cluster_refutes_its_own_tombstone() {
        let mut directory = directory_of(&[2]);
        let tombstone = directory.own().tombstone();
        let answers = answers(&mut directory, Gossip::Push(vec![tombstone.clone()]));
        assert_eq!(answers, [push(directory.own())]);
        assert!(directory.own().version > tombstone.version);
    }
}
