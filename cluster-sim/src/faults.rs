//! Breaking things, and mending them again.

use rand::{
    Rng,
    seq::{IndexedRandom, SliceRandom},
};
use treecast_member::Input;

use crate::{
    Micros, SECOND,
    host::{self, Host, Receiver},
    micros,
    scenario::{Fault, Kind, Real, Who, Whole},
    turn::Cause,
    world::{Event, World},
};

/// A host that has just started is owed the stream from this long after.
const JOIN_GRACE: Micros = 5 * SECOND;

pub enum Step {
    Strike(Fault),
    Heal(Kind, Vec<usize>, Vec<(usize, f64)>),
}

impl From<Step> for Event {
    fn from(step: Step) -> Self {
        Self::Fault(Box::new(step))
    }
}

#[derive(Default)]
pub struct Faults {
    /// When the last fault struck or healed.
    pub last_change: Micros,
    /// Partitions and narrowed links that are in force.
    pub open: usize,
    sides: u32,
}

impl World<'_> {
    /// Schedules the scenario's faults, and draws those of `[chaos]`. Their times count from now.
    pub fn plan_faults(&mut self) {
        use {Kind::*, Who::*};
        let chaos = &self.scenario.chaos;
        let mut faults = self.scenario.faults.clone();
        for _ in 0..chaos.faults.0 {
            let kinds = [Kill, Crash, Crash, Wipe, Stop, Freeze, Partition, OneWay, Narrow, Drop, Corrupt, Churn];
            let kind = *kinds.choose(&mut self.rng).expect("not empty");
            let who = *[Hosts, Leaders, Supernodes, Relays, Site].choose(&mut self.rng).expect("not empty");
            let at_s = self.rng.random_range(0.0..=chaos.until_s.0);
            let for_s = Some(Real(self.rng.random_range(0.1..15.0f64).min(chaos.until_s.0 + 1.0 - at_s)));
            let share = Some(Real(if kind == Churn { 0.02 } else { self.rng.random_range(0.0..0.7f64).powi(2) }));
            faults.push(Fault {
                at_s: Real(at_s),
                kind,
                who,
                share: share.filter(|_| who != Site),
                count: None,
                for_s,
                factor: None,
            });
        }
        for fault in faults {
            self.schedule(self.now + micros(fault.at_s.0), Step::Strike(fault).into());
        }
    }

    /// The source's host is spared unless it is named, since without it there is no stream to judge.
    fn victims(&mut self, fault: &Fault) -> Vec<usize> {
        let running = (0..self.hosts.len()).filter(|&host| self.hosts[host].is_running() && host != self.source);
        let vitals: Vec<_> = running.filter_map(|host| Some((host, self.vitals(host)?))).collect();
        let mut groups: Vec<Vec<usize>> = Vec::new();
        if fault.who == Who::Site {
            let mut clusters = std::collections::BTreeMap::<_, Vec<_>>::new();
            vitals.iter().for_each(|(host, vitals)| clusters.entry(vitals.cluster).or_default().push(*host));
            clusters.remove(&self.vitals(self.source).and_then(|vitals| vitals.cluster));
            groups.extend(clusters.into_values());
        }
        let chosen = vitals.iter().filter(|(_, vitals)| match fault.who {
            Who::Hosts => true,
            Who::Leaders => vitals.leading,
            Who::Supernodes => vitals.supernode,
            Who::Relays => vitals.flows.iter().any(|flow| flow.children > 0),
            Who::Site | Who::Source => false,
        });
        groups.extend(chosen.map(|(host, _)| vec![*host]));
        groups.extend((fault.who == Who::Source).then(|| vec![self.source]));
        groups.shuffle(&mut self.rng);
        let by_share = fault.share.map(|share| (share.0 * groups.len() as f64).ceil() as usize);
        groups.truncate(by_share.unwrap_or(fault.count.unwrap_or(Whole(1)).0));
        groups.concat()
    }

    pub fn on_fault(&mut self, step: Step) {
        self.faults.last_change = self.now;
        match step {
            Step::Strike(fault) => self.strike(fault),
            Step::Heal(kind, victims, links) => {
                self.checks.note(self.now, "heal", format!("{kind:?} ends"));
                self.faults.open -= usize::from(matches!(kind, Kind::Partition | Kind::OneWay | Kind::Narrow));
                links.into_iter().for_each(|(link, factor)| self.wire.links[link].mbps /= factor);
                victims.into_iter().for_each(|victim| self.heal(kind, victim));
            }
        }
    }

    fn strike(&mut self, fault: Fault) {
        let (victims, kind) = (self.victims(&fault), fault.kind);
        if victims.is_empty() && self.scenario.chaos.faults.0 == 0 {
            self.checks.warnings.insert(format!("the fault at {} s hit nobody", fault.at_s.0));
        }
        let names: Vec<_> = victims.iter().take(3).map(|&host| self.hosts[host].config.name.as_str()).collect();
        let more = if victims.len() > 3 { format!(" and {} more", victims.len() - 3) } else { String::new() };
        self.checks.note(self.now, "fault", format!("{kind:?}: {}{more}", names.join(", ")));
        self.faults.sides += 1;
        self.faults.open += usize::from(matches!(kind, Kind::Partition | Kind::OneWay | Kind::Narrow));
        if matches!(kind, Kind::Kill | Kind::Crash | Kind::Wipe | Kind::Freeze | Kind::Churn) {
            self.time_failovers(&victims);
        }
        let mut links = std::collections::BTreeSet::new();
        for &victim in &victims {
            let host = &mut self.hosts[victim];
            match kind {
                Kind::Kill | Kind::Crash => self.halt(victim, kind == Kind::Kill),
                Kind::Wipe | Kind::Churn => self.replace(victim, kind == Kind::Churn),
                Kind::Stop => self.input(victim, Input::Shutdown),
                Kind::Freeze => host.frozen = Some(Vec::new()),
                Kind::Partition | Kind::OneWay => (host.side, host.one_way) = (self.faults.sides, kind == Kind::OneWay),
                Kind::Drop => host.drops = true,
                Kind::Corrupt => host.corrupts = true,
                Kind::FullDisk => host.disk_full = true,
                Kind::Narrow => links.extend(self.middle_link(victim, fault.who == Who::Site)),
            }
        }
        let links: Vec<_> = links.into_iter().map(|link| (link, fault.factor.map_or(0.1, |factor| factor.0))).collect();
        links.iter().for_each(|&(link, factor)| self.wire.links[link].mbps *= factor);
        let Some(span) = fault.for_s.map(|span| span.0) else { return };
        if kind != Kind::Churn {
            self.schedule(self.now + micros(span), Step::Heal(kind, victims, links).into());
        } else if span > 1.0 {
            self.schedule(self.now + SECOND, Step::Strike(Fault { for_s: Some(Real(span - 1.0)), ..fault }).into());
        }
    }

    /// Starts the clock for each cluster that loses its leader and keeps a majority of its supernodes.
    fn time_failovers(&mut self, victims: &[usize]) {
        let mut clusters = std::collections::BTreeMap::<_, (bool, usize, usize)>::new();
        for host in 0..self.hosts.len() {
            let Some(vitals) = self.vitals(host).filter(|vitals| vitals.supernode) else { continue };
            let (lost, down) = (clusters.entry(vitals.cluster).or_default(), victims.contains(&host));
            let out = down || self.hosts[host].frozen.is_some();
            *lost = (lost.0 || down && vitals.leading, lost.1 + usize::from(out), lost.2 + 1);
        }
        for (cluster, (beheaded, out, all)) in clusters {
            self.checks.on_losses(self.now, cluster.unwrap_or(0), beheaded, 2 * out < all);
        }
    }

    /// The middle link of the way by which the host gets the stream; for a site, only that from outside it.
    fn middle_link(&mut self, victim: usize, from_outside: bool) -> Option<usize> {
        let parent = host::number_of(self.vitals(victim)?.flows.first()?.parent?);
        let cluster = |host| self.vitals(host).and_then(|vitals| vitals.cluster);
        if from_outside && cluster(parent) == cluster(victim) {
            return None;
        }
        let channels: Vec<_> = self.wire.channels(parent, victim).collect();
        let link = *channels.get(channels.len() / 2)?;
        Some(link)
    }

    /// A new host in the old one's place: with its name and address if only the disk was wiped.
    fn replace(&mut self, victim: usize, stranger: bool) {
        self.halt(victim, false);
        let (id, old) = (host::identity(self.rng.random(), victim), &self.hosts[victim]);
        let mut config = old.config.clone();
        config.contact.id = id;
        if stranger {
            config.contact.port += u32::from(config.contact.dialable());
            config.name = format!("{}.{}", self.wire.network.host_name(victim), old.life);
        }
        let owed_from = self.sender.blocks + self.sender.blocks_in(JOIN_GRACE);
        let receiver = old.receiver.as_ref().map(|_| Receiver { owed_from, ..Receiver::default() });
        self.hosts[victim] = Host { life: old.life, refuses: false, receiver, ..Host::new(config, old.drift) };
        if stranger {
            self.start(victim);
        }
    }

    fn heal(&mut self, kind: Kind, victim: usize) {
        let (host, grace) = (&mut self.hosts[victim], self.sender.blocks + self.sender.blocks_in(JOIN_GRACE));
        host.healthy_since = self.now;
        if let Some(receiver) = host.receiver.as_mut().filter(|_| host.member.is_none() || host.frozen.is_some()) {
            // A host's own outage is no pause of the stream's making, whether it was frozen or down.
            receiver.last_at = None;
            receiver.owed_from = if receiver.session.is_none() { grace } else { receiver.owed_from };
        }
        match kind {
            // Its handover may not be over yet.
            Kind::Stop if host.member.is_some() => self.schedule(self.now + 4 * SECOND, Event::Start(victim)),
            Kind::Kill | Kind::Crash | Kind::Wipe | Kind::Stop => self.start(victim),
            Kind::Freeze => {
                let waiting = host.frozen.take().unwrap_or_default();
                [Cause::Deadline].into_iter().chain(waiting).for_each(|cause| self.turn(victim, cause));
            }
            Kind::Partition | Kind::OneWay => (host.side, host.one_way) = (0, false),
            Kind::Drop => host.drops = false,
            Kind::Corrupt => host.corrupts = false,
            Kind::FullDisk => host.disk_full = false,
            Kind::Narrow | Kind::Churn => {}
        }
    }
}
