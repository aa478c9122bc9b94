//! Whom a cluster reports to about one stream, and so takes its assignment from.
//!
//! ```text
//!                 the source's leader          plans the tree of sites
//!                 ▲        ▲        ▲
//!              cluster    head     head        each plans the tree of the clusters in its site
//!                        ▲  ▲     ▲  ▲
//!                       clusters  clusters
//! ```
//!
//! In a small group, and for a file, every cluster reports to the source's. Otherwise a cluster's *head* is the one
//! with the lowest identifier among those in its site that take the stream and are not tiny. Leaders need not agree on
//! who is in a site: identifiers fall on the way up, so there is no loop, and a head may have a head of its own.

use std::{collections::BTreeSet, time::Duration};

use super::reports::cluster_report_rounds;
use crate::{
    lead::{context::Context, directory::Directory},
    model::{ClusterId, ClusterReport, Stream},
    tuning::{ANNOUNCER_PATIENCE, GONE_AFTER, HEAD_SIZE_DIVISOR, MANY_CLUSTERS, SITE_REPORTS_TAKE},
};

/// What a leader plans the edges between.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Group,
    Site,
}

#[derive(Clone)]
pub struct Hierarchy {
    /// The clusters that announce the stream. The first is taken for the source's, and the others for ones that it
    /// left.
    announcers: Vec<ClusterId>,
    planner: Option<ClusterId>,
    /// When that was chosen, or last had an assignment in force.
    heard: Duration,
    /// Those that would not head the site, or did not answer.
    passed_over: BTreeSet<ClusterId>,
    /// The planners that it has left for another, and that may still count on it.
    former: BTreeSet<ClusterId>,
}

impl Hierarchy {
    pub fn new(now: Duration) -> Self {
        Self {
            announcers: Vec::new(),
            planner: None,
            heard: now,
            passed_over: BTreeSet::new(),
            former: BTreeSet::new(),
        }
    }

    /// `None` until the directory names it.
    pub fn source(&self) -> Option<ClusterId> {
        self.announcers.first().copied()
    }

    pub fn planner(&self) -> Option<ClusterId> {
        self.planner
    }

    pub fn has_left(&self, planner: ClusterId) -> bool {
        self.former.contains(&planner)
    }

    /// Whether sites plan their own trees. A file's edges are planned together, since what one carries bears on all.
    /// A source's leader of release 0.1 would miss the clusters that do not report to it.
    pub fn has_sites(&self, stream: &Stream, directory: &Directory) -> bool {
        let source = self.source().and_then(|cluster| directory.get(cluster));
        !stream.uses_mesh() && directory.len() > MANY_CLUSTERS && source.is_some_and(|source| source.assists)
    }

    /// Whether the other clusters of its site are to report to this one.
    pub fn is_head(&self, cx: &Context, stream: &Stream, directory: &Directory) -> bool {
        self.asks_remote_source(cx) && self.has_sites(stream, directory) && directory.co_located(cx).next().is_some()
    }

    /// How many clusters would report to the source's, if all sites were like this one. Each paces its reports by that,
    /// so a site's share of the link is its share of the clusters.
    pub fn reporting_to_source(&self, cx: &Context, stream: &Stream, directory: &Directory) -> usize {
        let in_site = if self.has_sites(stream, directory) { 1 + directory.co_located(cx).count() } else { 1 };
        directory.len().div_ceil(in_site)
    }

    /// How long after the announcement the last report to this cluster's own planner may be sent.
    pub fn last_turn(&self, cx: &Context, stream: &Stream, directory: &Directory) -> Duration {
        if self.source() != Some(cx.cluster) {
            return Duration::ZERO;
        }
        let round = cluster_report_rounds(cx, directory.own(), self.reporting_to_source(cx, stream, directory)).news;
        if self.has_sites(stream, directory) { round + SITE_REPORTS_TAKE } else { round }
    }

    /// A source that has moved is listed in its old cluster too, until that notices or is given up.
    pub fn on_announced(&mut self, cx: &Context, clusters: impl Iterator<Item = ClusterId>) {
        let source = self.source();
        let (mut announcers, mut known): (Vec<_>, Vec<_>) =
            clusters.partition(|other| !self.announcers.contains(other));
        known.sort_by_key(|cluster| self.announcers.iter().position(|other| other == cluster));
        announcers.extend(known);
        announcers.sort_by_key(|&cluster| cluster != cx.cluster);
        self.announcers = announcers;
        if self.source() != source && self.planner == source {
            self.planner = None;
        }
    }

    /// A cluster will not head the site. Says whether it was this one's planner.
    pub fn pass_over(&mut self, head: ClusterId) -> bool {
        let was_planner = self.planner == Some(head) && self.source() != Some(head);
        if was_planner {
            self.passed_over.insert(head);
            self.planner = None;
        }
        was_planner
    }

    /// Chooses the planner, and gives the one that it has left for that, if any. One that answers is kept.
    pub fn choose(
        &mut self,
        cx: &Context,
        directory: &Directory,
        may_have_head: bool,
        is_answered: bool,
    ) -> Option<ClusterId> {
        if is_answered {
            self.heard = cx.now;
        }
        let source = self.source()?;
        let is_silent = |&head: &ClusterId| head != source && cx.since(self.heard) >= GONE_AFTER;
        self.passed_over.extend(self.planner.filter(is_silent));
        if is_answered && directory.is_complete(cx) && source != cx.cluster {
            return None;
        }
        let head = if may_have_head { self.head(cx, directory, source) } else { None };
        let planner = head.unwrap_or(source);
        let left = self.planner.replace(planner);
        if left == Some(planner) {
            return None;
        }
        self.heard = cx.now;
        self.former.retain(|&cluster| cluster != planner && directory.contains(cluster));
        self.former.extend(left);
        left
    }

    /// For a cluster with no assignment: asks the next of several announcers, if this one has had its time.
    pub fn doubt_source(&mut self, cx: &Context) {
        if self.announcers.len() > 1 && self.asks_remote_source(cx) && cx.since(self.heard) >= ANNOUNCER_PATIENCE {
            self.announcers.rotate_left(1);
            self.planner = None;
        }
    }

    /// For a cluster with no assignment: an announcer that answers late is the source's after all.
    pub fn on_answer(&mut self, cx: &Context, from: ClusterId) {
        if self.announcers.contains(&from) && self.asks_remote_source(cx) {
            self.announcers.sort_by_key(|&cluster| cluster != from);
            self.planner = Some(from);
        }
    }

    fn asks_remote_source(&self, cx: &Context) -> bool {
        self.planner == self.source() && self.source() != Some(cx.cluster)
    }

    /// `None` if this cluster is its site's head, or the source's is in the site.
    fn head(&self, cx: &Context, directory: &Directory, source: ClusterId) -> Option<ClusterId> {
        let site: Vec<_> = directory.co_located(cx).filter(|other| other.assists).map(|other| other.cluster).collect();
        let can_head = |other: &ClusterId| *other < cx.cluster && !self.passed_over.contains(other);
        let is_near_source = source == cx.cluster || site.contains(&source);
        site.into_iter().filter(can_head).min().filter(|_| !is_near_source)
    }
}

/// Whether a cluster can feed the others of its site, beside the sites below it. One that does so already stays fit.
pub fn may_head(cx: &Context, stream: &Stream, report: &ClusterReport, is_heading: bool) -> bool {
    let is_large = cx.state.members.len() * HEAD_SIZE_DIVISOR >= cx.policy.max_cluster_size;
    !stream.uses_mesh() && report.wanted && report.spare_children > 0 && (is_large || is_heading)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::*,
        model::{Command, Measurement, RouteUpdate, Traced},
    };

    const OWN: ClusterId = cluster(5);
    const SOURCE: ClusterId = cluster(9);

    /// Cluster 5 has clusters 2, 3 and 6 in its site.
    struct Story {
        world: World,
        directory: Directory,
        hierarchy: Hierarchy,
    }

    impl Story {
        fn new() -> Self {
            let mut world = World::of(1);
            for number in [2, 3, 6] {
                let news = Measurement::Trace(Traced { trace: trace(&[1]), at_ms: 1 });
                let route =
                    RouteUpdate::Cluster { from: host(1), to: host(10 * number), cluster: cluster(number), news };
                world.state.apply(Command::Measure(route));
            }
            let mut directory = directory_of(&[2, 3, 6, 8, 9]);
            directory.mark_complete();
            let mut story = Self { world, directory, hierarchy: Hierarchy::new(START) };
            story.announce(&[SOURCE]);
            story
        }

        fn announce(&mut self, clusters: &[ClusterId]) {
            self.hierarchy.on_announced(&Context { cluster: OWN, ..self.world.cx() }, clusters.iter().copied());
        }

        fn planner(&mut self, may_have_head: bool, is_answered: bool) -> ClusterId {
            let cx = Context { cluster: OWN, ..self.world.cx() };
            self.hierarchy.choose(&cx, &self.directory, may_have_head, is_answered);
            self.hierarchy.planner().unwrap()
        }
    }

    #[test]
    fn a_head_that_refuses_or_stays_silent_is_passed_over_until_the_cluster_is_the_head_itself() {
        let mut story = Story::new();
        assert_eq!(story.planner(true, false), cluster(2));
        assert!(story.hierarchy.pass_over(cluster(2)));
        assert_eq!(story.planner(true, false), cluster(3));
        story.world.now += GONE_AFTER;
        assert_eq!(story.planner(true, false), SOURCE);
        assert!(story.hierarchy.has_left(cluster(3)));
    }

    #[test]
    fn a_planner_that_answers_is_kept_when_the_group_grows_large() {
        let mut story = Story::new();
        assert_eq!(story.planner(false, false), SOURCE);
        assert_eq!(story.planner(true, true), SOURCE);
    }

    #[test]
    fn of_two_clusters_that_announce_a_stream_the_later_is_asked_and_if_that_is_silent_the_other() {
        let mut story = Story::new();
        assert_eq!(story.planner(false, false), SOURCE);
        story.announce(&[cluster(8), SOURCE]);
        assert_eq!(story.planner(false, false), cluster(8));
        story.world.now += ANNOUNCER_PATIENCE;
        story.hierarchy.doubt_source(&story.world.cx());
        story.announce(&[cluster(8), SOURCE]);
        assert_eq!(story.planner(false, false), SOURCE);
        story.hierarchy.on_answer(&story.world.cx(), cluster(8));
        assert_eq!(story.planner(false, true), cluster(8));
    }
}
