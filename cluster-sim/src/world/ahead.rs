//! Running members on other cores, one slot of time ahead of the world, with no change to the course of events.
//!
//! If a message takes at least two slots, nothing that happens in this slot reaches another host within the next. So a
//! host with no event in this slot can take its first event of the next at once. What its member does is recorded, and
//! carried out when that event's time comes.

use std::{iter::Flatten, time::Duration, vec};

use rayon::prelude::*;
use treecast_member::{Member, Output};
use treecast_underlay::Network;

use super::World;
use crate::{
    event::{Agenda, Event},
    time::{Micros, NEVER},
    tuning::{MIN_EVENTS_AHEAD, SLOT, TURNS_IN_A_BATCH},
    turn::{Cause, Effect},
};

pub struct Ahead {
    /// In a slot that is worked on ahead.
    min_events: usize,
    /// For each host, the last round in which it was seen to have an event.
    seen: Vec<u64>,
    round: u64,
    /// The present slot's turns, in order: their effects, how many outputs each had, and the outputs.
    effects: vec::IntoIter<(Effect, usize)>,
    outputs: Flatten<vec::IntoIter<Vec<Output>>>,
}

struct Turn {
    host: usize,
    member: Box<Member>,
    clock: Duration,
    cause: Option<Cause>,
    effect: (Effect, usize),
}

/// Whether every message between two hosts takes at least two slots.
pub fn is_possible(network: &Network) -> bool {
    network.links().iter().all(|link| {
        let hosts = [link.a, link.b].into_iter().filter(|&node| network.host_at(node).is_some()).count();
        link.delay_ms * 1e3 >= (hosts as Micros * SLOT) as f64
    })
}

impl Ahead {
    pub fn new(hosts: usize) -> Self {
        Self {
            min_events: MIN_EVENTS_AHEAD,
            seen: vec![0; hosts],
            round: 0,
            effects: Vec::new().into_iter(),
            outputs: Vec::new().into_iter().flatten(),
        }
    }

    /// Says whether this is the host's first event in the round.
    fn see(&mut self, host: usize) -> bool {
        std::mem::replace(&mut self.seen[host], self.round) != self.round
    }
}

fn take_all(turns: &mut [Turn]) -> Vec<Output> {
    let mut outputs = Vec::with_capacity(4 * turns.len());
    for turn in turns {
        let before = outputs.len();
        let cause = turn.cause.take().expect("a turn is taken once");
        let effect = cause.apply(&mut turn.member, turn.clock, &mut outputs);
        turn.effect = (effect, outputs.len() - before);
    }
    outputs
}

impl World<'_> {
    /// Plays the present slot, while the pool's other threads work on the next.
    pub(super) fn play_with_help(&mut self, end: Micros) {
        let mut turns = self.lend_members(end);
        if turns.is_empty() {
            return self.play(end);
        }
        let work = || turns.par_chunks_mut(TURNS_IN_A_BATCH).with_max_len(1).map(take_all).collect::<Vec<_>>();
        let ((), outputs) = rayon::join(|| self.play(end), work);
        let effects = turns.into_iter().map(|turn| {
            let host = &mut self.hosts[turn.host];
            host.member = Some(turn.member);
            host.lent = false;
            turn.effect
        });
        self.ahead.effects = effects.collect::<Vec<_>>().into_iter();
        self.ahead.outputs = outputs.into_iter().flatten();
    }

    /// Takes the members that can go ahead from their hosts, and leaves [`Event::Taken`] in place of each one's event.
    fn lend_members(&mut self, end: Micros) -> Vec<Turn> {
        let Self { agenda: Agenda { queue, alarms }, ahead, hosts, .. } = self;
        if queue.next_len() < ahead.min_events {
            return Vec::new();
        }
        ahead.round += 1;
        for event in queue.present() {
            // A fault may touch any host.
            let Some(host) = event.host() else { return Vec::new() };
            ahead.see(host);
        }
        let mut turns = Vec::with_capacity(queue.next_len());
        for (at, event) in queue.next().take_while(|&(at, _)| at <= end) {
            let Some(number) = event.host() else { break };
            let host = &mut hosts[number];
            let is_first = ahead.see(number);
            let is_turn = match *event {
                Event::Timer { .. } => alarms[number].queued == at && alarms[number].due <= at,
                Event::Turn { life, .. } => life == host.life,
                _ => false,
            };
            let Some(member) = host.member.take_if(|_| is_first && is_turn && host.frozen.is_none()) else { continue };
            let cause = match std::mem::replace(event, Event::Taken { host: number }) {
                Event::Turn { cause, .. } => cause,
                _ => {
                    alarms[number].queued = NEVER;
                    Cause::Deadline
                }
            };
            host.lent = true;
            turns.push(Turn {
                host: number,
                member,
                clock: host.clock(at),
                cause: Some(cause),
                effect: Default::default(),
            });
        }
        turns
    }

    /// Carries out the next recorded turn.
    pub(super) fn replay_turn(&mut self, host: usize) {
        let (effect, count) = self.ahead.effects.next().expect("one for each taken event");
        let mut outputs = std::mem::take(&mut self.outputs);
        outputs.extend(self.ahead.outputs.by_ref().take(count));
        self.carry_out(host, effect, outputs);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        scenario::{BUILT_IN, Scenario},
        time::SECOND,
    };

    #[test]
    fn more_threads_change_no_event() {
        for (name, seed) in [("chaos", "1"), ("chaos", "2"), ("churn", "3"), ("file", "4")] {
            let text = BUILT_IN.iter().find(|(known, _)| *known == name).unwrap().1;
            let scenario = Scenario::parse(text, &[("hosts", "40"), ("seed", seed)]).unwrap();
            let network = scenario.generate_network().unwrap();
            let [alone, helped] = [1, 2].map(|threads| {
                let mut world = World::populate(&scenario, &network, threads).unwrap();
                world.ahead.min_events = 3;
                world.run_until(20 * SECOND + 345);
                world.begin_stream();
                world.run_until(45 * SECOND);
                assert_eq!(world.ahead.round > 1000, threads > 1);
                (world.events, world.hash)
            });
            assert_eq!(alone, helped, "{name}");
        }
    }

    #[test]
    fn short_links_at_hosts_rule_it_out() {
        for (other_is_host, delay_ms, possible) in [(false, 1.0, true), (false, 0.9, false), (true, 1.9, false)] {
            let mut network = Network::new(true);
            network.add_host("a").unwrap();
            if other_is_host { network.add_host("b") } else { network.add_node("b") }.unwrap();
            network.connect("a", "b", delay_ms, None).unwrap();
            assert_eq!(is_possible(&network), possible);
        }
    }
}
