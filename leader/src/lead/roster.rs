//! Who is in the cluster: admission, heartbeats, eviction, and each member's view.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{
    Contact, Dismiss, FlowState, Heartbeat, HostId, Pulse, Record, View, check_name, command, message::Body,
};

use super::{Context, directory::Directory, names::Names, sessions::Sessions};
use crate::state::{State, contact};

/// Members beat once a second. After this much silence a member is planned around.
const SUSPECT_AFTER: Duration = Duration::from_millis(2500);
/// Long enough to ride out a restart or a saturated link.
const EVICT_AFTER: Duration = Duration::from_secs(7);
/// A new leader shows every member its view at once, and so hears from the living within this.
const FIRST_ANSWER: Duration = Duration::from_secs(1);
/// A proposal that has had no effect by now was lost.
const PROPOSE_AGAIN: Duration = Duration::from_millis(400);
/// The most streams that one host sends, receives or waits for.
const MAX_RECORD_ITEMS: usize = 1024;

pub struct Roster {
    hosts: BTreeMap<HostId, Presence>,
    /// The record last proposed for each host, or zero for its eviction, and when.
    proposed: BTreeMap<HostId, (u64, Duration)>,
    /// Joiners whose name a member holds, and when they first asked.
    rivals: BTreeMap<HostId, Duration>,
    /// What the members were last shown, apart from their own parts.
    shown: Option<(View, u64, u64)>,
    serial: u64,
    ticked: Duration,
}

#[derive(Default)]
struct Presence {
    heard: Duration,
    suspect: bool,
    /// A host of release 0.1 does not.
    carries_chunks: Option<bool>,
    flows: Vec<FlowState>,
    view: View,
}

impl Roster {
    pub fn new(now: Duration, state: &State) -> Self {
        let heard = now.saturating_sub(SUSPECT_AFTER - FIRST_ANSWER);
        let hosts = state.members.keys().map(|&host| (host, Presence { heard, ..Presence::default() })).collect();
        Self { hosts, proposed: BTreeMap::new(), rivals: BTreeMap::new(), shown: None, serial: 0, ticked: now }
    }

    pub fn is_suspect(&self, host: HostId) -> bool {
        self.hosts.get(&host).is_some_and(|presence| presence.suspect)
    }

    /// `None` until the host has sent a heartbeat as a member.
    pub fn carries_chunks(&self, host: HostId) -> Option<bool> {
        self.hosts.get(&host)?.carries_chunks
    }

    pub fn flows(&self, host: HostId) -> &[FlowState] {
        self.hosts.get(&host).map_or(&[], |presence| &presence.flows)
    }

    /// Says whether that makes a member suspect.
    pub fn on_link_down(&mut self, host: HostId) -> bool {
        self.hosts.get_mut(&host).is_some_and(|presence| !std::mem::replace(&mut presence.suspect, true))
    }

    /// Says whether that clears a member of suspicion.
    pub fn on_heartbeat(&mut self, cx: &mut Context, from: Contact, heartbeat: Heartbeat, names: &mut Names) -> bool {
        let joining = heartbeat.cluster == 0;
        if !joining && heartbeat.cluster != cx.cluster {
            return false;
        }
        let record = heartbeat.record.map(|record| *record).filter(|record| is_sound(record, from.id));
        let Some(held) = cx.state.members.get(&from.id) else {
            match record {
                Some(record) if joining => self.admit(cx, record, names),
                _ => dismiss(cx, from, Dismiss::default()),
            }
            return false;
        };
        if let Some(record) = record.filter(|record| record.revision != held.revision) {
            self.propose(cx, from.id, Some(record));
        }
        let presence = self.hosts.entry(from.id).or_default();
        (presence.heard, presence.flows) = (cx.now, heartbeat.flows);
        presence.carries_chunks = Some(heartbeat.carries_chunks);
        if (heartbeat.term, heartbeat.serial) == (cx.term, presence.view.serial) && !joining {
            cx.send(from, Body::Pulse(Pulse { cluster: cx.cluster, term: cx.term }));
        } else if presence.view.serial > 0 {
            cx.send(from, Body::View(presence.view.clone().into()));
        }
        std::mem::take(&mut presence.suspect)
    }

    fn admit(&mut self, cx: &mut Context, record: Record, names: &mut Names) {
        let joiner = contact(&record);
        let members = &cx.state.members;
        if members.len() + self.proposed.len() >= cx.policy.max_cluster_size * 3 / 2 + 2 {
            // It asks again after the split.
            return;
        }
        let same_address = |held: &Record| joiner.dialable() && contact(held).address() == joiner.address();
        for held in members.values().filter(|held| held.name == record.name || same_address(held)) {
            let (holder, asked) = (contact(held).id, *self.rivals.entry(joiner.id).or_insert(cx.now));
            let heard = self.hosts.get(&holder).map_or(cx.now, |presence| presence.heard);
            if heard > asked && held.name == record.name {
                return dismiss(cx, joiner, Names::refusal(&record.name));
            }
            // A host that comes back with an empty data directory is a new host at the old one's address.
            if holder == cx.me.id || !same_address(held) && cx.since(heard) < SUSPECT_AFTER {
                return;
            }
            self.propose(cx, holder, None);
        }
        if !self.proposed.contains_key(&joiner.id) {
            names.claim(&record);
        }
        self.propose(cx, joiner.id, Some(record));
    }

    /// Proposes a record, or with none an eviction, unless that has just been done.
    fn propose(&mut self, cx: &mut Context, host: HostId, record: Option<Record>) {
        let revision = record.as_ref().map_or(0, |record| record.revision);
        if self.proposed.get(&host).is_none_or(|&(last, _)| last != revision) {
            self.proposed.insert(host, (revision, cx.now));
            cx.propose(record.map_or(command::Body::Evict(host), command::Body::Admit));
        }
    }

    /// Says whether any member became suspect.
    pub fn tick(&mut self, cx: &mut Context, directory: &mut Directory) -> bool {
        // While this host was stalled it could not have heard anybody.
        let stalled = cx.since(std::mem::replace(&mut self.ticked, cx.now)).saturating_sub(2 * crate::TICK);
        self.proposed.retain(|_, &mut (_, when)| cx.now < when + PROPOSE_AGAIN);
        self.rivals.retain(|_, &mut asked| cx.now < asked + EVICT_AFTER);
        let mut changed = false;
        let me = cx.me.id;
        for (&host, record) in cx.state.members.iter().filter(|&(&host, _)| host != me) {
            let Some(presence) = self.hosts.get_mut(&host) else { continue };
            presence.heard = cx.now.min(presence.heard + stalled);
            let silence = cx.since(presence.heard);
            changed |= silence >= SUSPECT_AFTER && !std::mem::replace(&mut presence.suspect, true);
            // A leaver keeps its vote until that has been taken out, as the others may need it to do so.
            if record.leaving && !cx.conf.voters.contains(&record.raft_id) {
                dismiss(cx, contact(record), Dismiss::default());
                self.propose(cx, host, None);
            } else if silence >= EVICT_AFTER {
                tracing::warn!(host = record.name, "evicting a silent member");
                directory.lose(contact(record));
                self.propose(cx, host, None);
            }
        }
        changed
    }

    /// Sends each member its view, if that has changed.
    pub fn show(&mut self, cx: &mut Context, common: View, sessions: &Sessions) {
        let shown = (common, cx.state.revisions.members, sessions.revision());
        if self.shown.as_ref() == Some(&shown) {
            return;
        }
        self.hosts.retain(|host, _| cx.state.members.contains_key(host));
        for (&host, record) in &cx.state.members {
            let presence = self.hosts.entry(host).or_insert_with(|| Presence { heard: cx.now, ..Presence::default() });
            let mut view = View { serial: presence.view.serial, revision: record.revision, ..shown.0.clone() };
            sessions.fill(host, &mut view);
            if view != presence.view {
                self.serial += 1;
                view.serial = self.serial;
                cx.send(contact(record), Body::View(view.clone().into()));
                presence.view = view;
            }
        }
        self.shown = Some(shown);
    }
}

/// Tells a host that it is no member.
pub fn dismiss(cx: &mut Context, host: Contact, dismiss: Dismiss) {
    cx.send(host, Body::Dismiss(Dismiss { cluster: cx.cluster, term: cx.term, ..dismiss }));
}

fn is_sound(record: &Record, sender: HostId) -> bool {
    contact(record).id == sender
        && sender != 0
        && record.raft_id != 0
        && record.revision != 0
        && check_name(&record.name).is_ok()
        && (record.zone.is_empty() || check_name(&record.zone).is_ok())
        && (0.0..1e9).contains(&record.upload_mbps)
        && record.wants.len().max(record.parts.len()).max(record.sources.len()) <= MAX_RECORD_ITEMS
        && record.sources.iter().all(|source| source.check().is_ok())
}
