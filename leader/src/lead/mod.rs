//! What the elected supernode does. All of this state is soft: a successor rebuilds it from the replicated state,
//! from the members' heartbeats and from the other leaders.

pub mod council;
mod directory;
mod names;
mod roster;
mod session;
mod sessions;
mod shape;
mod status;
mod steering;
mod survey;
mod trees;
mod wishes;

use std::{collections::VecDeque, time::Duration};

use directory::Directory;
use names::Names;
use raft::prelude::ConfState;
use rand_pcg::Pcg64Mcg;
use roster::Roster;
use sessions::Sessions;
use shape::Shape;
use status::Queries;
use survey::Survey;
use treecast_proto::{ClusterId, Command, Contact, HostId, Summary, View, command, message::Body};

use crate::{
    Hints, Output, Planned, Policy,
    state::{Revisions, State, contact},
};

/// What one step of the leader may read, and where it puts what it does.
pub struct Context<'a> {
    pub now: Duration,
    pub me: Contact,
    pub cluster: ClusterId,
    pub term: u64,
    pub policy: &'a Policy,
    pub state: &'a State,
    pub conf: &'a ConfState,
    pub hints: &'a Hints,
    pub rng: &'a mut Pcg64Mcg,
    pub outputs: &'a mut VecDeque<Output>,
    pub commands: Vec<Command>,
}

impl Context<'_> {
    fn send(&mut self, to: Contact, body: Body) {
        self.outputs.push_back(Output::Send { to, body });
    }

    fn propose(&mut self, body: command::Body) {
        self.commands.push(Command { body: Some(body) });
    }

    fn now_ms(&self) -> u64 {
        self.now.as_millis() as u64
    }

    fn since(&self, then: Duration) -> Duration {
        self.now.saturating_sub(then)
    }

    /// The voters, the leader among them.
    fn supernodes(&self) -> Vec<Contact> {
        self.state.members.values().filter(|record| self.conf.voters.contains(&record.raft_id)).map(contact).collect()
    }
}

/// A chore that comes round at a fixed period.
#[derive(Default)]
struct Every(Duration);

impl Every {
    fn due(&mut self, now: Duration, period: Duration) -> bool {
        let due = now >= self.0;
        if due {
            self.0 = now + period;
        }
        due
    }
}

pub struct Leader {
    pub term: u64,
    roster: Roster,
    names: Names,
    directory: Directory,
    shape: Shape,
    survey: Survey,
    sessions: Sessions,
    queries: Queries,
    /// What the last review saw. `None` calls for another.
    reviewed: Option<(Revisions, usize)>,
    review: Every,
}

impl Leader {
    pub fn new(term: u64, now: Duration, state: &State, hints: &Hints) -> Self {
        let mut directory = Directory::new(now);
        hints.lost.iter().for_each(|&host| directory.lose(host));
        Self {
            term,
            roster: Roster::new(now, state),
            names: Names::default(),
            directory,
            shape: Shape::default(),
            survey: Survey::default(),
            sessions: Sessions::new(now, hints),
            queries: Queries::default(),
            reviewed: None,
            review: Every::default(),
        }
    }

    pub fn is_suspect(&self, host: HostId) -> bool {
        self.roster.is_suspect(host)
    }

    pub fn on_link_down(&mut self, host: HostId) {
        if self.roster.on_link_down(host) {
            self.reviewed = None;
        }
    }

    pub fn on_message(&mut self, cx: &mut Context, from: Contact, body: Body) {
        if self.shape.is_dissolved() {
            return;
        }
        let is_member = cx.state.members.contains_key(&from.id);
        let review = match body {
            Body::Heartbeat(heartbeat) => {
                self.names.on_alive(cx, from.id);
                self.roster.on_heartbeat(cx, from, heartbeat, &mut self.names)
            }
            Body::Gossip(gossip) => self.directory.on_gossip(cx, from, gossip),
            Body::Starved(starved) if is_member => self.sessions.on_starved(cx, from.id, starved),
            Body::Offer(offer) => self.sessions.on_offer(cx, from, offer),
            Body::Role(role) => self.sessions.on_role(role),
            Body::Feed(feed) => self.sessions.on_feed(feed),
            other => {
                self.on_chore(cx, from, other);
                false
            }
        };
        if review {
            self.reviewed = None;
        }
    }

    /// The messages that change no view and no plan by themselves.
    fn on_chore(&mut self, cx: &mut Context, from: Contact, body: Body) {
        match body {
            Body::Locate(locate) => self.shape.on_locate(cx, from, locate, &self.directory),
            Body::Merge(merge) => self.shape.on_merge(cx, from, merge, &mut self.directory),
            Body::Redirect(redirect) => self.directory.on_redirect(cx, from, redirect),
            Body::Claim(claim) => self.names.on_claim(cx, from, claim),
            Body::Finding(finding) => self.survey.on_finding(cx, finding, &self.directory, &self.sessions),
            Body::Borrow(borrow) => self.survey.on_borrow(cx, from, borrow, &self.sessions),
            Body::StatusAsk(ask) => self.queries.on_status_ask(cx, from, ask, &self.directory),
            Body::ReportAsk(ask) => {
                let report = status::report(cx, &ask, &self.roster, &self.sessions);
                cx.send(from, Body::Report(report));
            }
            Body::Report(report) => self.queries.on_report(cx, report, &self.sessions),
            _ => {}
        }
    }

    pub fn on_planned(&mut self, cx: &mut Context, planned: Planned) {
        self.sessions.on_planned(cx, planned, &self.directory);
        self.reviewed = None;
    }

    pub fn tick(&mut self, cx: &mut Context) {
        if self.shape.is_dissolved() {
            return;
        }
        let suspects_changed = self.roster.tick(cx, &mut self.directory);
        self.directory.tick(cx);
        self.names.tick(cx, &self.directory);
        self.survey.tick(cx, &self.directory, &self.roster, &self.sessions);
        self.queries.tick(cx, &self.sessions);
        self.shape.tick(cx, &mut self.directory);
        if self.review.due(cx.now, Duration::from_millis(500)) || suspects_changed {
            self.reviewed = None;
        }
    }

    /// Brings the summary, the plans and the members' views in line with whatever has changed.
    pub fn settle(&mut self, cx: &mut Context) {
        // Measurements come in floods, and wait for the periodic review.
        let seen = (Revisions { routes: 0, trunks: 0, ..cx.state.revisions }, cx.conf.voters.len());
        if self.shape.is_dissolved() || self.reviewed.replace(seen) == Some(seen) {
            return;
        }
        let supernodes = cx.supernodes();
        let summary = Summary {
            leader: Some(cx.me),
            supernodes: supernodes.clone(),
            place: Some(cx.state.place.clone()),
            gateway: cx.state.contact(cx.state.gateway),
            surveyed: self.survey.is_surveyed(),
            size: cx.state.members.len().next_power_of_two() as u32,
            announcements: cx.state.members.values().flat_map(|record| record.sources.clone()).collect(),
            ..Summary::default()
        };
        self.directory.publish(cx, summary);
        self.sessions.review(cx, &self.directory, &self.roster);
        let common = View {
            cluster: cx.cluster,
            term: cx.term,
            supernodes,
            others: self.directory.others(cx),
            announcements: self.sessions.announcements().cloned().collect(),
            ..View::default()
        };
        self.roster.show(cx, common, &self.sessions);
    }
}
