//! A leader's search for the nearest holder of some content, on behalf of all its members.
//!
//! It asks its own cluster and the version's keepers at once, and prefers the cluster. If neither answers, it floods
//! the group. So a holder hears from one host in each cluster, however many fetch from it.

use std::{collections::BTreeMap, time::Duration};

use treecast_proto::{
    Contact,
    catalog_message::{Body, Has, Serve, WhoHas},
    mix,
};

use crate::{
    api::Stream,
    holdings::served,
    ledger::Ledger,
    outbox::Outbox,
    roster::Roster,
    tuning::{FIND_PERIOD, FLOOD_AFTER, HOLDER_SILENCE, LEASE, MAX_PEERS, NEAR_HOLDER_WAIT, SEARCH_PATIENCE},
    version::ContentId,
};

#[derive(Default)]
pub struct Searches {
    searches: BTreeMap<ContentId, Search>,
    /// Other leaders' floods that have passed through here, by their number.
    floods: BTreeMap<u64, Flood>,
}

struct Search {
    state: State,
    /// The members that have had no answer yet, and when any last asked.
    askers: Vec<Contact>,
    asked: Duration,
    due: Duration,
}

enum State {
    /// `far` is the first holder outside the cluster that has answered.
    Asking { since: Duration, far: Option<Contact> },
    /// The holder has been told to serve, and names its stream in each answer.
    Chosen { holder: Contact, heard: Duration, stream: Option<Stream> },
}

struct Flood {
    /// `None` once it has been answered.
    asker: Option<Contact>,
    until: Duration,
}

impl Search {
    fn new(now: Duration) -> Self {
        Self { state: State::Asking { since: now, far: None }, askers: Vec::new(), asked: now, due: now }
    }

    fn start_again(&mut self, now: Duration) {
        self.state = State::Asking { since: now, far: None };
        self.due = now;
    }

    fn choose(&mut self, now: Duration, holder: Contact) {
        self.state = State::Chosen { holder, heard: now, stream: None };
        self.due = now;
    }

    fn answer(&mut self, content: ContentId, stream: Option<&Stream>, out: &mut Outbox) {
        self.askers.drain(..).for_each(|asker| out.send(asker, Body::Found(served(content, stream))));
    }
}

impl Searches {
    pub fn on_find(&mut self, now: Duration, from: Contact, content: ContentId, out: &mut Outbox) {
        let search = self.searches.entry(content).or_insert_with(|| Search::new(now));
        search.asked = now;
        if !search.askers.contains(&from) {
            search.askers.push(from);
        }
        if let State::Chosen { stream: Some(stream), .. } = &search.state {
            let stream = stream.clone();
            search.answer(content, Some(&stream), out);
        }
    }

    /// Passes another leader's flood on, once.
    pub fn on_flood(&mut self, now: Duration, from: Contact, question: WhoHas, roster: &Roster, out: &mut Outbox) {
        if self.floods.contains_key(&question.flood) || self.floods.len() >= MAX_PEERS {
            return;
        }
        self.floods.insert(question.flood, Flood { asker: question.asker, until: now + SEARCH_PATIENCE });
        for neighbour in roster.neighbours().filter(|&neighbour| neighbour != from) {
            out.send(neighbour, Body::WhoHas(question));
        }
        // With no asker named, a host answers and passes nothing on.
        roster.members(now).for_each(|member| out.send(member, Body::WhoHas(WhoHas { asker: None, ..question })));
    }

    pub fn on_has(&mut self, now: Duration, answer: Has, roster: &Roster, out: &mut Outbox) {
        let Some(holder) = answer.holder else { return };
        if let Some(asker) = self.floods.get_mut(&answer.flood).and_then(|flood| flood.asker.take()) {
            return out.send(asker, Body::Has(Has { flood: 0, ..answer }));
        }
        let Some(search) = self.searches.get_mut(&ContentId(answer.content)) else { return };
        let State::Asking { since, far } = &mut search.state else { return };
        if roster.members(now).any(|member| member == holder) {
            search.choose(now, holder);
        } else if far.is_none() {
            *far = Some(holder);
            search.due = *since + NEAR_HOLDER_WAIT;
        }
    }

    pub fn on_serving(
        &mut self,
        now: Duration,
        from: Contact,
        content: ContentId,
        offered: Option<Stream>,
        out: &mut Outbox,
    ) {
        let Some(search) = self.searches.get_mut(&content) else { return };
        if !matches!(search.state, State::Chosen { holder, .. } if holder.id == from.id) {
            return;
        }
        match offered {
            Some(stream) => {
                search.answer(content, Some(&stream), out);
                search.state = State::Chosen { holder: from, heard: now, stream: Some(stream) };
            }
            None => search.start_again(now),
        }
    }

    pub fn tick(&mut self, now: Duration, roster: &Roster, ledger: &Ledger, out: &mut Outbox) {
        self.floods.retain(|_, flood| now < flood.until);
        self.searches.retain(|&content, search| {
            if now < search.due {
                return true;
            }
            match search.state {
                State::Asking { far: Some(holder), .. } => search.choose(now, holder),
                State::Chosen { heard, .. } if now >= heard + HOLDER_SILENCE => search.start_again(now),
                State::Asking { .. } | State::Chosen { .. } => {}
            }
            search.due = now + FIND_PERIOD;
            match search.state {
                State::Asking { since, .. } if now >= since + SEARCH_PATIENCE => {
                    search.answer(content, None, out);
                    return false;
                }
                State::Asking { since, .. } => ask(now, content, now >= since + FLOOD_AFTER, roster, ledger, out),
                // A holder that is no longer asked stops serving, so its stream must not be named to a late member.
                State::Chosen { .. } if now >= search.asked + LEASE / 2 => return false,
                State::Chosen { holder, .. } => out.send(holder, Body::Serve(Serve { content: content.0 })),
            }
            true
        });
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.searches.values().map(|search| search.due).min()
    }
}

fn ask(now: Duration, content: ContentId, floods: bool, roster: &Roster, ledger: &Ledger, out: &mut Outbox) {
    let question = WhoHas { content: content.0, ..WhoHas::default() };
    let mut hosts: Vec<_> = roster.members(now).collect();
    for keeper in ledger.versions_of(content).flat_map(|version| &version.keepers.hosts) {
        if !hosts.contains(keeper) {
            hosts.push(*keeper);
        }
    }
    hosts.into_iter().for_each(|host| out.send(host, Body::WhoHas(question)));
    if floods {
        let me = out.me();
        let flood = mix(mix(me.id, content.0), now.as_micros() as u64).max(1);
        let question = WhoHas { asker: Some(me), flood, ..question };
        roster.neighbours().for_each(|neighbour| out.send(neighbour, Body::WhoHas(question)));
    }
}
