//! What the elected supernode does. All of this state is soft: a successor rebuilds it from the replicated state,
//! from the members' heartbeats and from the other leaders.
//!
//! | Module | Job |
//! |---|---|
//! | `roster`, `names` | Admits and evicts members, and keeps their names unique in the group |
//! | `views` | Tells each member all that it needs to know |
//! | `directory`, `gossip` | What is known of the other clusters, and how that is kept true |
//! | `join_guide`, `split_merge`, `backbone` | Which hosts are in which cluster |
//! | `probes` | Measures routes and their bandwidths |
//! | `sessions`, `session` | Keeps each stream planned |
//! | `status` | Gathers the group's status |
//!
//! Messages and ticks mostly just record what happened. A *review*, in [`Leader::settle`], then brings the cluster's
//! summary, its plans and the members' views in line.

mod backbone;
mod context;
mod directory;
mod gossip;
mod join_guide;
mod names;
mod periodic;
mod probes;
mod roster;
mod session;
mod sessions;
mod split_merge;
mod status;
mod views;

pub use context::{Context, Effect, Outbox};
pub use directory::Directory;

use backbone::BackboneWatch;
use gossip::Gossiper;
use join_guide::JoinGuide;
use names::Names;
use periodic::Periodic;
use probes::ProbeScheduler;
use rand::Rng;
use roster::{Roster, Sender};
use sessions::Sessions;
use split_merge::{SplitMerge, Verdict};
use status::StatusQueries;
use views::Views;

use crate::{
    SummaryPool,
    model::{Heartbeat, HostId, Incoming, Outgoing, Peer, Place, Summary, Term, Version},
    plan::Planned,
    tuning::{MANY_CLUSTERS, REVIEW_PERIOD},
};

pub struct Leader {
    term: Term,
    roster: Roster,
    names: Names,
    views: Views,
    directory: Directory,
    gossiper: Gossiper,
    join_guide: JoinGuide,
    split_merge: SplitMerge,
    backbone: BackboneWatch,
    probes: ProbeScheduler,
    sessions: Sessions,
    status_queries: StatusQueries,
    review: Review,
    review_timer: Periodic,
    /// It has sent every member away, and does nothing more.
    is_dissolved: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Review {
    Due,
    /// The next is due when any of these counts changes. New measurements wait for the timer.
    Done {
        members_revision: u64,
        plans_revision: u64,
        voters: usize,
    },
}

impl Leader {
    pub fn new(cx: &Context, summaries: SummaryPool) -> Self {
        Self {
            term: cx.term,
            roster: Roster::new(cx),
            names: Names::new(cx),
            views: Views::default(),
            directory: Directory::new(cx.now, own_summary(cx, cx.state.place.clone(), false), summaries),
            gossiper: Gossiper::new(cx),
            join_guide: JoinGuide::default(),
            split_merge: SplitMerge::default(),
            backbone: BackboneWatch::new(cx),
            probes: ProbeScheduler::default(),
            sessions: Sessions::new(cx),
            status_queries: StatusQueries::default(),
            review: Review::Due,
            review_timer: Periodic::default(),
            is_dissolved: false,
        }
    }

    pub fn term(&self) -> Term {
        self.term
    }

    /// This one included.
    pub fn known_clusters(&self) -> usize {
        self.directory.len()
    }

    pub fn is_suspect(&self, host: HostId) -> bool {
        self.roster.is_suspect(host)
    }

    pub fn on_link_down(&mut self, host: HostId) {
        let is_new_suspect = self.roster.on_link_down(host);
        self.review_if(is_new_suspect);
    }

    pub fn on_message(&mut self, cx: &Context, from: Peer, message: Incoming, rng: &mut impl Rng, out: &mut Outbox) {
        if self.is_dissolved {
            return;
        }
        let mut is_news = false;
        match message {
            Incoming::Heartbeat(heartbeat) => self.on_heartbeat(cx, from, heartbeat, out),
            Incoming::NamesRegistered(names) => self.names.on_registered(cx.now, from, &names, out),
            Incoming::NamesContested(contests) => self.names.on_contested(contests),
            Incoming::NamesClaimed(claims) => self.names.on_claimed(cx, from, &claims),
            Incoming::NamesTaken(claims) => names::on_taken(cx, &claims, out),

            Incoming::WhoLeads => self.join_guide.on_who_leads(cx, from, &self.directory, out),
            Incoming::Locate(locate) => self.join_guide.on_locate(cx, from, locate, &self.directory, out),
            Incoming::MergeRequest(terms) => self.split_merge.on_merge_request(cx, from, terms, out),
            Incoming::MergeConsent => {
                let verdict = self.split_merge.on_merge_consent(cx, from);
                self.carry_out(cx, verdict, out);
            }

            Incoming::Gossip(gossip) => {
                is_news = self.gossiper.on_gossip(cx, from, gossip, &mut self.directory, rng, out)
            }
            Incoming::Redirect { cluster, leader } => {
                self.gossiper.on_redirect(from, cluster, leader, &self.directory, out);
            }

            Incoming::ProbeResult(result) => {
                self.probes.on_result(cx, result, &self.directory, &self.sessions, rng, out)
            }
            Incoming::RemoteProbeRequest(request) => {
                self.probes.on_remote_request(cx, from, request, &self.sessions, rng, out);
            }

            Incoming::Starved(starved) => {
                is_news = self.sessions.on_starved(cx, from.id, starved, &self.directory, out)
            }
            Incoming::ClusterReport(report) => {
                is_news = self.sessions.on_cluster_report(cx, from, report, &self.directory, out)
            }
            Incoming::ClusterAssignment(assignment) => {
                is_news = self.sessions.on_cluster_assignment(cx, from, assignment, out)
            }
            Incoming::EgressList(list) => is_news = self.sessions.on_egress_list(list),

            Incoming::StatusRequest { query, is_patient } => {
                let is_taken = self.status_queries.on_request(cx, from, query, &self.directory, rng, out);
                if is_taken && is_patient && self.directory.len() > MANY_CLUSTERS {
                    out.send(from, Outgoing::StatusUnderWay { id: query.id });
                }
            }
            Incoming::StatusReportRequest(query) => {
                out.send(from, Outgoing::StatusReport(status::report(cx, query, &self.roster, &self.sessions)));
            }
            Incoming::StatusReport(report) => self.status_queries.on_report(cx, report, &self.sessions, out),
        }
        self.review_if(is_news);
    }

    fn on_heartbeat(&mut self, cx: &Context, from: Peer, heartbeat: Heartbeat, out: &mut Outbox) {
        self.names.on_heartbeat(cx, from.id, heartbeat.uptime, out);
        let has_view = self.views.is_held(cx, from.id, &heartbeat);
        match self.roster.on_heartbeat(cx, from, heartbeat, out) {
            Sender::Member { was_suspect } => {
                self.views.answer_heartbeat(cx, from, has_view, out);
                self.review_if(was_suspect);
            }
            Sender::Newcomer => {
                self.names.on_newcomer(cx.now, from.id);
                out.send(from, Outgoing::HeartbeatReply { cluster: cx.cluster, term: cx.term });
            }
            Sender::Outsider => {}
        }
    }

    pub fn on_planned(&mut self, cx: &Context, planned: Planned, out: &mut Outbox) {
        self.sessions.on_planned(cx, planned, &self.directory, out);
        self.review = Review::Due;
    }

    pub fn tick(&mut self, cx: &Context, rng: &mut impl Rng, out: &mut Outbox) {
        if self.is_dissolved {
            return;
        }
        let silence = self.roster.tick(cx, out);
        for host in silence.evicted {
            self.gossiper.on_host_lost(host);
        }
        self.gossiper.tick(cx, &mut self.directory, rng, out);
        self.names.tick(cx, &self.directory, out);
        self.probes.trace_again(cx, self.backbone.routes_in_doubt(cx), &self.directory, rng, out);
        self.probes.tick(cx, &self.directory, &self.roster, &self.sessions, rng, out);
        self.status_queries.answer_finished(cx, &self.sessions, out);
        self.backbone.tick(cx, &self.directory, self.sessions.any_runs());
        let verdict = self.split_merge.tick(cx, &self.directory, &self.roster, rng, out);
        self.carry_out(cx, verdict, out);
        let is_time = self.review_timer.fire(cx.now, REVIEW_PERIOD);
        let has_turn = self.sessions.take_turn_to_report(cx.now);
        self.review_if(is_time || has_turn || silence.has_new_suspect);
    }

    fn review_if(&mut self, is_called_for: bool) {
        if is_called_for {
            self.review = Review::Due;
        }
    }

    fn carry_out(&mut self, cx: &Context, verdict: Verdict, out: &mut Outbox) {
        let Verdict::Dissolve(why) = verdict else { return };
        self.is_dissolved = true;
        self.gossiper.retire(cx, &mut self.directory, out);
        // This host goes last: once it is dismissed, it sends nothing more as leader.
        let mut members: Vec<_> = cx.state.members.values().map(|member| member.peer).collect();
        members.sort_by_key(|host| host.id == cx.me.id);
        out.broadcast(members.into_iter(), cx.dismissal(why));
    }

    /// Brings the summary, the plans and the members' views in line with whatever has changed.
    pub fn settle(&mut self, cx: &Context, rng: &mut impl Rng, out: &mut Outbox) {
        assert_eq!(cx.term, self.term, "a leader lasts for one term");
        let revisions = cx.state.revisions;
        let done = Review::Done {
            members_revision: revisions.members,
            plans_revision: revisions.plans,
            voters: cx.voters.len(),
        };
        if self.is_dissolved || self.review == done {
            return;
        }
        self.review = done;
        let summary = own_summary(cx, self.backbone.place(cx), self.probes.has_measured_cluster());
        self.gossiper.publish(cx, summary, &mut self.directory, out);
        self.sessions.review(cx, &self.directory, &self.roster, rng, out);
        self.roster.follow_members(cx);
        self.views.update(cx, &self.directory, &self.sessions, out);
    }
}

/// The cluster as it now stands. Its serial is given when it is published.
fn own_summary(cx: &Context, place: Place, measured: bool) -> Summary {
    let streams: Vec<_> = cx.state.members.values().flat_map(|member| member.sources.clone()).collect();
    Summary {
        cluster: cx.cluster,
        version: Version { term: cx.term, serial: 0, gone: false },
        leader: cx.me,
        supernodes: cx.supernodes(),
        heir: cx.heirs().first().copied(),
        place,
        gateway: cx.state.gateway_peer(),
        measured,
        assists: true,
        size: cx.state.members.len().next_power_of_two() as u32,
        downlink: (!streams.is_empty()).then(|| session::stated_downlink(cx)),
        streams,
    }
}
