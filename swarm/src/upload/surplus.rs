//! Sharing a full uplink in favour of the children that have fallen behind.
//!
//! TCP gives each connection about the same share of a full link, but one child may be the only way into a whole site
//! while another could fetch elsewhere. So while a planned child lags and wants more, the children ahead of it are
//! held to their planned rates plus a *surplus*, which shrinks. Otherwise the surplus grows until it limits nobody.
//! No child is held below its plan, so a child that is slow for its own reasons costs the others little.

use std::time::Duration;

use crate::tuning::{FULL_UPLINK_SHARE, LEAD_CHUNKS, SURPLUS_CUT, SURPLUS_FLOOR_SHARE, SURPLUS_GROWTH, SURPLUS_PERIOD};

/// One child's use of the uplink in the last period.
#[derive(Clone, Copy)]
pub struct Usage {
    pub planned_mbps: f64,
    pub mbps: f64,
    /// How many chunks it holds.
    pub held: u32,
    /// It would have taken more.
    pub hungry: bool,
}

#[derive(Default)]
pub struct Surplus {
    /// If the leader knows it.
    pub uplink_mbps: Option<f64>,
    limit: Option<Limit>,
    period_began: Duration,
}

#[derive(Clone, Copy)]
struct Limit {
    surplus_mbps: f64,
    /// It applies to children that held more chunks than this, when the last child to lag was seen.
    lead: u32,
}

impl Surplus {
    /// Ends the period if it is over, and gives its length.
    pub fn end_period(&mut self, now: Duration) -> Option<Duration> {
        let length = now.checked_sub(self.period_began).filter(|&length| length >= SURPLUS_PERIOD)?;
        self.period_began = now;
        Some(length)
    }

    /// Gives each child's surplus; `None` for no limit.
    pub fn adjust(&mut self, children: &[Usage]) -> Vec<Option<f64>> {
        let planned = children.iter().filter(|child| child.planned_mbps > 0.0);
        let planned_mbps: f64 = planned.clone().map(|child| child.planned_mbps).sum();
        let floor_mbps = planned_mbps * SURPLUS_FLOOR_SHARE;
        let lead_over = |held: Option<u32>| held.map_or(u32::MAX, |held| held.saturating_add(LEAD_CHUNKS));
        let sent_mbps: f64 = children.iter().map(|child| child.mbps).sum();
        let may_be_full = self.uplink_mbps.is_none_or(|uplink| sent_mbps >= uplink * FULL_UPLINK_SHARE);
        let lead = lead_over(planned.clone().filter(|child| child.hungry && may_be_full).map(|child| child.held).min());
        let taken_mbps = |lead: u32| {
            let ahead = children.iter().filter(|child| child.held > lead);
            ahead.map(|child| (child.mbps - child.planned_mbps).max(0.0)).reduce(f64::max)
        };
        self.limit = if let Some(taken_mbps) = taken_mbps(lead) {
            let present_mbps = self.limit.map_or(taken_mbps, |limit| limit.surplus_mbps.min(taken_mbps));
            Some(Limit { surplus_mbps: floor_mbps.max(present_mbps * SURPLUS_CUT), lead })
        } else {
            let lead = lead_over(planned.map(|child| child.held).min());
            let grown =
                self.limit.map(|limit| Limit { surplus_mbps: limit.surplus_mbps * SURPLUS_GROWTH + floor_mbps, lead });
            grown.filter(|limit| taken_mbps(lead).is_some_and(|taken| limit.surplus_mbps < planned_mbps + 2.0 * taken))
        };
        let surplus =
            |child: &Usage| self.limit.filter(|limit| child.held > limit.lead).map(|limit| limit.surplus_mbps);
        children.iter().map(surplus).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a spare child that is far ahead may take, after some periods beside another child.
    fn spare_surplus(surplus: &mut Surplus, periods: usize, other: Usage) -> Option<f64> {
        let mut allowed = None;
        for _ in 0..periods {
            let spare = Usage { planned_mbps: 0.0, mbps: allowed.unwrap_or(8.0), held: 500, hungry: true };
            let surpluses = surplus.adjust(&[other, spare]);
            assert_eq!(surpluses[0], None, "the child that lags is never held");
            allowed = surpluses[1].map(|mbps| mbps.min(8.0));
        }
        allowed
    }

    const LAGGARD: Usage = Usage { planned_mbps: 10.0, mbps: 8.0, held: 100, hungry: true };

    #[test]
    fn a_child_that_is_ahead_yields_to_a_planned_one_that_lags_and_gets_the_room_back_afterwards() {
        let mut surplus = Surplus::default();
        assert!(spare_surplus(&mut surplus, 8, LAGGARD).unwrap() < 1.0);
        assert_eq!(spare_surplus(&mut surplus, 30, Usage { hungry: false, ..LAGGARD }), None);
    }

    #[test]
    fn nobody_is_held_on_an_uplink_that_has_room() {
        let mut surplus = Surplus { uplink_mbps: Some(100.0), ..Surplus::default() };
        assert_eq!(spare_surplus(&mut surplus, 8, LAGGARD), None);
    }

    #[test]
    fn a_slow_host_that_the_plan_leaves_out_holds_nobody() {
        assert_eq!(spare_surplus(&mut Surplus::default(), 8, Usage { planned_mbps: 0.0, ..LAGGARD }), None);
    }
}
