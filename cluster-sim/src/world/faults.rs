//! Breaking things, and mending them again.

use std::collections::{BTreeMap, BTreeSet};

use rand::{
    Rng,
    seq::{IndexedRandom, SliceRandom},
};
use treecast_member::{Input, Vitals};

use super::World;
use crate::{
    event::{Damage, Event},
    host::{self, Host, Side},
    receiver::Receiver,
    scenario::{Chaos, Fault, Kind, Real, Who},
    time::{Micros, SECOND, micros},
    tuning::{CHAOS_SYNC_MS, DISK_WRITE, HANDOVER_WAIT, JOIN_GRACE, NARROW_FACTOR, SLOW_SYNC},
    turn::Cause,
};

#[derive(Default)]
pub struct Faults {
    /// When the last fault struck or healed.
    pub last_change: Option<Micros>,
    /// Partitions and narrowed links that are in force.
    pub on_the_network: usize,
    /// The channels of those links, once for each fault.
    pub narrowed: Vec<usize>,
    /// Faults that have taken hosts out, and are yet to heal.
    pub host_outages: usize,
    struck: u32,
}

fn draw_fault(chaos: &Chaos, rng: &mut impl Rng) -> Fault {
    use {Kind::*, Who::*};
    let kinds = [Kill, Crash, Crash, Wipe, Stop, Freeze, Partition, OneWay, Narrow, Drop, Corrupt, SlowDisk, Churn];
    let kind = *kinds.choose(rng).expect("not empty");
    let who = *[Hosts, Leaders, Supernodes, Majority, Relays, Site].choose(rng).expect("not empty");
    let at_s = rng.random_range(0.0..=chaos.until_s.0);
    let for_s = rng.random_range(0.1..15.0f64).min(chaos.until_s.0 + 1.0 - at_s);
    // Squared, so that most faults hit few hosts.
    let share = if kind == Churn { 0.02 } else { rng.random_range(0.0..0.7f64).powi(2) };
    let share = (who != Site).then_some(Real(share));
    let sync_ms = Some(Real(rng.random_range(CHAOS_SYNC_MS)));
    Fault { at_s: Real(at_s), kind, who, share, count: None, for_s: Some(Real(for_s)), factor: None, sync_ms }
}

fn takes_hosts_out(kind: Kind) -> bool {
    matches!(kind, Kind::Kill | Kind::Crash | Kind::Wipe | Kind::Stop | Kind::Freeze)
}

fn is_on_the_network(kind: Kind) -> bool {
    matches!(kind, Kind::Partition | Kind::OneWay | Kind::Narrow)
}

impl World<'_> {
    /// Schedules the scenario's faults, and draws those of `[chaos]`. Their times count from now.
    pub(super) fn plan_faults(&mut self) {
        let chaos = &self.scenario.chaos;
        let mut faults = self.scenario.faults.clone();
        faults.extend((0..chaos.faults.0).map(|_| draw_fault(chaos, &mut self.rng)));
        for fault in faults {
            self.schedule(self.now + micros(fault.at_s.0), Event::Strike(Box::new(fault)));
        }
    }

    /// What a fault chooses among: single hosts, or whole clusters.
    ///
    /// A sender's host is spared unless it is named, since without it there is no stream to judge.
    fn targets(&self, who: Who) -> Vec<Vec<usize>> {
        let running = (0..self.hosts.len()).filter(|&host| self.hosts[host].is_running() && !self.is_sender(host));
        let running: Vec<_> = running.filter_map(|host| Some((host, self.vitals(host)?))).collect();
        let each = |fits: fn(&Vitals) -> bool| {
            running.iter().filter(|(_, vitals)| fits(vitals)).map(|&(host, _)| vec![host]).collect()
        };
        match who {
            Who::Hosts => each(|_| true),
            Who::Leaders => each(|vitals| vitals.leading),
            Who::Supernodes => each(|vitals| vitals.supernode),
            Who::Relays => each(|vitals| vitals.flows.iter().any(|flow| flow.children > 0)),
            Who::Majority => {
                let mut clusters = BTreeMap::<_, Vec<_>>::new();
                for (host, vitals) in running.iter().filter(|(_, vitals)| vitals.supernode) {
                    clusters.entry(vitals.cluster).or_default().push(*host);
                }
                let majority = |hosts: Vec<usize>| hosts[..=hosts.len() / 2].to_vec();
                clusters.into_values().map(majority).collect()
            }
            Who::Everyone => vec![(0..self.hosts.len()).filter(|&host| self.hosts[host].is_running()).collect()],
            Who::Source => vec![vec![self.source]],
            Who::Site => {
                let mut clusters = BTreeMap::<_, Vec<_>>::new();
                for (host, vitals) in &running {
                    clusters.entry(vitals.cluster).or_default().push(*host);
                }
                clusters.remove(&self.cluster_of(self.source));
                clusters.into_values().collect()
            }
        }
    }

    fn draw_victims(&mut self, fault: &Fault) -> Vec<usize> {
        let mut targets = self.targets(fault.who);
        targets.shuffle(&mut self.rng);
        let count = match fault.share {
            Some(share) => (share.0 * targets.len() as f64).ceil() as usize,
            None => fault.count.map_or(1, |count| count.0),
        };
        targets.truncate(count);
        targets.concat()
    }

    pub(super) fn strike(&mut self, fault: Fault) {
        let kind = fault.kind;
        let victims = self.draw_victims(&fault);
        self.note_fault(&fault, &victims);
        self.faults.last_change = Some(self.now);
        self.faults.struck += 1;
        self.faults.on_the_network += usize::from(is_on_the_network(kind));
        let led_before = self.led_clusters();
        let mut channels = BTreeSet::new();
        for &victim in &victims {
            let host = &mut self.hosts[victim];
            match kind {
                Kind::Kill => host.kill(),
                Kind::Crash => host.crash(),
                Kind::Wipe => self.wipe(victim),
                Kind::Churn => self.replace_by_stranger(victim),
                Kind::Stop => self.input(victim, Input::Shutdown),
                Kind::Freeze => host.frozen = Some(Vec::new()),
                Kind::Partition => host.side = Side { number: self.faults.struck, hears_others: false },
                Kind::OneWay => host.side = Side { number: self.faults.struck, hears_others: true },
                Kind::Drop => host.drops = true,
                Kind::Corrupt => host.corrupts = true,
                Kind::FullDisk => host.disk.is_full = true,
                Kind::SlowDisk => host.disk.sync_takes = fault.sync_ms.map_or(SLOW_SYNC, |ms| micros(ms.0 / 1e3)),
                Kind::Narrow => channels.extend(self.middle_channel(victim, fault.who == Who::Site)),
            }
        }
        let factor = fault.factor.map_or(NARROW_FACTOR, |factor| factor.0);
        channels.iter().for_each(|&channel| self.wire.links[channel].mbps *= factor);
        self.faults.narrowed.extend(&channels);
        self.time_failovers(&led_before);
        self.note_reach();

        let Some(Real(for_s)) = fault.for_s else { return };
        if kind != Kind::Churn {
            self.faults.host_outages += usize::from(takes_hosts_out(kind));
            let damage = Damage { kind, victims, channels: channels.into_iter().collect(), factor };
            self.schedule(self.now + micros(for_s), Event::Heal(Box::new(damage)));
        } else if for_s > 1.0 {
            let rest = Fault { for_s: Some(Real(for_s - 1.0)), ..fault };
            self.schedule(self.now + SECOND, Event::Strike(Box::new(rest)));
        }
    }

    fn note_fault(&mut self, fault: &Fault, victims: &[usize]) {
        if victims.is_empty() && self.scenario.chaos.faults.0 == 0 {
            self.checks.warnings.insert(format!("the fault at {} s hit nobody", fault.at_s.0));
        }
        let names: Vec<_> = victims.iter().take(3).map(|&host| self.hosts[host].config.name.as_str()).collect();
        let more = if victims.len() > 3 { format!(" and {} more", victims.len() - 3) } else { String::new() };
        self.checks.note(self.now, "fault", format!("{:?}: {}{more}", fault.kind, names.join(", ")));
    }

    pub fn cluster_of(&self, host: usize) -> Option<u64> {
        self.hosts[host].standing(self.now)?.cluster
    }

    /// The middle link of the way by which the host gets the stream; for a site, only that from outside it.
    fn middle_channel(&mut self, victim: usize, from_outside: bool) -> Option<usize> {
        let parent = host::number_of(self.vitals(victim)?.flows.first()?.parent?);
        if from_outside && self.cluster_of(parent) == self.cluster_of(victim) {
            return None;
        }
        let channels: Vec<_> = self.wire.channels(parent, victim).collect();
        channels.get(channels.len() / 2).copied()
    }

    /// The host crashes, and is left with its name and address but with no disk and no identity.
    fn wipe(&mut self, victim: usize) {
        let old = &mut self.hosts[victim];
        old.crash();
        let mut config = old.config.clone();
        config.contact.id = host::identity(self.rng.random(), victim);
        let fresh = |old: &Receiver| Receiver::new(old.stream, &self.senders[old.stream]);
        let receivers = old.receivers.iter().map(fresh).collect();
        *old = Host {
            life: old.life,
            refuses: false,
            receivers,
            subscribes: old.subscribes,
            ..Host::new(config, old.drift)
        };
    }

    fn replace_by_stranger(&mut self, victim: usize) {
        self.wipe(victim);
        let Host { config, life, .. } = &mut self.hosts[victim];
        config.contact.port += u32::from(config.contact.dialable());
        config.name = format!("{}.{life}", self.wire.network.host_name(victim));
        self.start(victim);
    }

    pub(super) fn heal(&mut self, damage: Damage) {
        self.checks.note(self.now, "heal", format!("{:?} ends", damage.kind));
        self.faults.last_change = Some(self.now);
        self.faults.on_the_network -= usize::from(is_on_the_network(damage.kind));
        self.faults.host_outages -= usize::from(takes_hosts_out(damage.kind));
        for channel in damage.channels {
            self.wire.links[channel].mbps /= damage.factor;
            let index = self.faults.narrowed.iter().position(|&narrowed| narrowed == channel);
            self.faults.narrowed.remove(index.expect("the fault put it there"));
        }
        damage.victims.iter().for_each(|&victim| self.heal_host(damage.kind, victim));
        self.note_reach();
    }

    fn heal_host(&mut self, kind: Kind, victim: usize) {
        let host = &mut self.hosts[victim];
        host.healthy_since = self.now;
        let was_out = !host.is_running();
        for receiver in host.receivers.iter_mut().filter(|_| was_out) {
            receiver.start_waiting(self.now);
            if receiver.session.is_none() {
                receiver.owed_from = self.senders[receiver.stream].block_after(JOIN_GRACE);
            }
        }
        match kind {
            Kind::Stop if host.is_up() => self.schedule(self.now + HANDOVER_WAIT, Event::Start { host: victim }),
            Kind::Kill | Kind::Crash | Kind::Wipe | Kind::Stop => self.start(victim),
            Kind::Freeze => {
                let waiting = host.frozen.take().unwrap_or_default();
                self.turn(victim, Cause::Deadline);
                waiting.into_iter().for_each(|cause| self.turn(victim, cause));
                self.thaw_catalog(victim);
            }
            Kind::Partition | Kind::OneWay => host.side = Side::default(),
            Kind::Drop => host.drops = false,
            Kind::Corrupt => host.corrupts = false,
            Kind::FullDisk => host.disk.is_full = false,
            Kind::SlowDisk => host.disk.sync_takes = DISK_WRITE,
            Kind::Narrow | Kind::Churn => {}
        }
    }
}
