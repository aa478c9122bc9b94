//! Which members take part in a stream, and how their receivers are doing.

use treecast_proto::{Announcement, CARRIES_CHUNKS, HostId, Outcome, Record, outcome::State};

use crate::{
    lead::{Context, roster::Roster, wishes::site},
    plan::Host,
    state::contact,
};

#[derive(Default)]
pub struct Parts {
    /// Whether any member sends, receives or holds the stream.
    pub wanted: bool,
    /// Whether data is still due to any.
    pub running: bool,
    /// Those to plan for: the living among them, and a relay if they need one.
    pub hosts: Vec<Host>,
    pub outcomes: Vec<Outcome>,
}

/// Waiting receivers take only the newest session of their name.
pub fn gather(
    cx: &Context,
    announcement: &Announcement,
    is_newest: bool,
    roster: &Roster,
    is_weak: &dyn Fn(HostId) -> bool,
) -> Parts {
    let host = |record: &Record| Host {
        id: contact(record).id,
        name: record.name.clone(),
        site: site(record),
        relay: record.relay && contact(record).dialable(),
        weak: is_weak(contact(record).id),
        leads: contact(record).id == cx.me.id,
        max_children: record.max_children,
        upload_mbps: record.upload_mbps,
    };
    let mut parts = Parts::default();
    let mut idle = Vec::new();
    for (&id, record) in cx.state.members.iter().filter(|_| !announcement.aborted) {
        let part = record.parts.iter().find(|part| part.session == announcement.session);
        let waits = is_newest
            && record.wants.iter().any(|want| want.name == announcement.name && want.skip != announcement.session);
        let state = if waits { State::Receiving } else { part.map_or(State::Relaying, |part| part.state()) };
        let carries_chunks = roster.carries_chunks(id).filter(|_| announcement.is_chunked());
        if state != State::Relaying {
            let reason = match part {
                _ if state == State::Receiving && carries_chunks == Some(true) => CARRIES_CHUNKS.into(),
                Some(part) => part.reason.clone(),
                None => String::new(),
            };
            parts.outcomes.push(Outcome { host: record.name.clone(), state: state.into(), reason });
        }
        let is_source = announcement.source.is_some_and(|source| source.id == id);
        let lame = part.is_some_and(|part| part.lame);
        let takes_part =
            is_source || !lame && (state == State::Receiving || state == State::Done && !announcement.live);
        parts.wanted |= takes_part;
        parts.running |= state == State::Receiving || is_source && !announcement.finished;
        if !roster.is_suspect(id) && !record.leaving && !lame && carries_chunks != Some(false) {
            if takes_part { &mut parts.hosts } else { &mut idle }.push(host(record));
        }
    }
    // Without a relay, every receiver here would take its own copy from outside.
    let needs_relay = parts.hosts.len() > 1 && !parts.hosts.iter().any(|host| host.relay);
    let recruit = idle.into_iter().filter(|host| {
        if cx.policy.leaders_relay { host.id == cx.me.id && parts.wanted } else { needs_relay && host.relay }
    });
    parts.hosts.extend(recruit.max_by_key(|host| host.id == cx.state.gateway));
    parts
}
