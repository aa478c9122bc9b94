//! A trace as its file has it, with every answer, and how that becomes one route.

use std::collections::BTreeMap;

use super::{Saved, name::address};

/// A longer time is no round trip.
const MAX_RTT_MS: f64 = 1e6;
/// RIPE Atlas makes a last try with this TTL, which is no distance.
const LAST_TRY: u8 = u8::MAX;

#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    /// Its name, then its address, as far as the file gives them. There is at least one.
    names: Vec<String>,
    rtt_ms: f64,
}

impl Answer {
    /// `None` if it is from nobody, or the time cannot be right.
    pub fn new(names: Vec<String>, rtt_ms: f64) -> Option<Self> {
        (!names.is_empty() && (0.0..MAX_RTT_MS).contains(&rtt_ms)).then_some(Self { names, rtt_ms })
    }

    /// A router may share its name with the target, so an address decides where both have one.
    fn is_from(&self, target: &[String]) -> bool {
        let has_address = target.iter().any(|name| address(name).is_some());
        target.contains(self.sender()) || !has_address && target.contains(&self.names[0])
    }

    fn sender(&self) -> &String {
        self.names.last().expect("an answer is from somebody")
    }
}

#[derive(Default)]
pub struct Draft {
    pub source: Option<String>,
    pub target: Vec<String>,
    /// The answers by distance.
    pub hops: BTreeMap<u8, Vec<Answer>>,
    /// Whoever answers on the last hop is the target, whatever the user called that.
    pub ends_at_target: bool,
}

impl Draft {
    /// With no answer, the hop is silent.
    pub fn add(&mut self, distance: u8, answers: impl IntoIterator<Item = Answer>) {
        self.hops.entry(distance).or_default().extend(answers);
    }

    pub fn last_distance(&self) -> Option<u8> {
        self.hops.keys().next_back().copied()
    }

    pub fn finish(mut self) -> Saved {
        if self.ends_at_target {
            self.name_target_after_last_hop();
        }
        let source = self.source.filter(|source| source != "localhost");
        let mut saved = Saved { source, target: self.target, ..Saved::default() };
        for (&distance, answers) in &self.hops {
            if distance < LAST_TRY {
                saved.routers.resize(usize::from(distance.saturating_sub(1)), None);
            }
            saved.rtt_ms = least_rtt_ms(answers.iter().filter(|answer| answer.is_from(&saved.target)));
            if saved.rtt_ms.is_some() {
                return saved;
            } else if distance < LAST_TRY {
                saved.routers.push(usual_router(answers));
            }
        }
        while saved.routers.last() == Some(&None) {
            saved.routers.pop();
        }
        saved
    }

    /// Unless the two have different addresses.
    fn name_target_after_last_hop(&mut self) {
        let Some(last) = self.hops.values().next_back().and_then(|answers| answers.first()) else { return };
        let is_address = |name: &String| address(name).is_some();
        if is_address(last.sender()) && self.target.iter().any(is_address) {
            return;
        }
        for name in last.names.iter().filter(|name| !self.target.contains(name)).cloned().collect::<Vec<_>>() {
            let position = if is_address(&name) { self.target.len() } else { 0 };
            self.target.insert(position, name);
        }
    }
}

fn least_rtt_ms<'a>(answers: impl Iterator<Item = &'a Answer>) -> Option<f64> {
    answers.map(|answer| answer.rtt_ms).reduce(f64::min)
}

/// Of several routers on a hop, the one that answered most is likeliest to be on the route.
fn usual_router(answers: &[Answer]) -> Option<(String, f64)> {
    let mut votes = BTreeMap::<&String, usize>::new();
    answers.iter().for_each(|answer| *votes.entry(answer.sender()).or_default() += 1);
    let usual = answers.iter().rev().map(Answer::sender).max_by_key(|sender| votes[sender])?;
    let rtt_ms = least_rtt_ms(answers.iter().filter(|answer| answer.sender() == usual))?;
    Some((usual.clone(), rtt_ms))
}
