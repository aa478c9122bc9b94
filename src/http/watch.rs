//! The group's status for any number of viewers. Each status costs every leader a report, so one is asked for only
//! while somebody looks, and less often in a larger group.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use treecast::{Error, FlowVitals, GroupStatus, Rollouts};

use super::history::History;

/// A status serves for this long, and for this much longer for each host in it.
const LIFE: Duration = Duration::from_secs(1);
const LIFE_PER_HOST: Duration = Duration::from_millis(1);
/// A viewer gets the last versions that came, if the next take longer than this.
const ROLLOUTS_WAIT: Duration = Duration::from_secs(2);
const MAX_TAKEOVERS: usize = 5;

/// What the node has seen of its group.
#[derive(Default)]
pub struct Sight {
    /// The last status that it got.
    pub status: GroupStatus,
    /// The versions that it got with that.
    pub rollouts: Rollouts,
    /// The streams, over the statuses before.
    pub history: History,
    /// Why the last try failed, if it did.
    pub failure: Option<String>,
    /// Newest first.
    pub takeovers: Vec<Takeover>,
    /// Each cluster's leader, kept also while the cluster does not answer.
    leaders: BTreeMap<String, String>,
}

#[derive(Clone)]
pub struct Takeover {
    pub zone: String,
    pub from: String,
    pub to: String,
    pub term: u64,
    pub seen: Instant,
}

impl Sight {
    pub fn after(&self, result: Result<GroupStatus, Error>) -> Self {
        let mut leaders = self.leaders.clone();
        let mut takeovers = self.takeovers.clone();
        let rollouts = self.rollouts.clone();
        let history = self.history.clone();
        let status = match result {
            Ok(status) => status,
            Err(error) => {
                return Self {
                    status: self.status.clone(),
                    rollouts,
                    history,
                    failure: Some(error.to_string()),
                    takeovers,
                    leaders,
                };
            }
        };
        leaders.retain(|cluster, _| status.unreachable.contains(cluster));
        for cluster in &status.clusters {
            leaders.insert(cluster.id.clone(), cluster.leader.clone());
            if let Some(from) = self.leaders.get(&cluster.id).filter(|&old| *old != cluster.leader).cloned() {
                let (zone, to) = (cluster.zone.clone(), cluster.leader.clone());
                takeovers.insert(0, Takeover { zone, from, to, term: cluster.term, seen: Instant::now() });
                takeovers.truncate(MAX_TAKEOVERS);
            }
        }
        Self { status, rollouts, history, failure: None, takeovers, leaders }
    }
}

#[derive(Default)]
pub struct Watch {
    wanted: Notify,
    /// With the time until which it serves.
    latest: watch::Sender<(Arc<Sight>, Option<Instant>)>,
}

impl Watch {
    pub async fn latest(&self) -> Arc<Sight> {
        let mut latest = self.latest.subscribe();
        if !self.is_fresh() {
            self.wanted.notify_one();
            // The sender is `self`, so the channel cannot close.
            let _ = latest.changed().await;
        }
        latest.borrow().0.clone()
    }

    fn is_fresh(&self) -> bool {
        self.latest.borrow().1.is_some_and(|until| Instant::now() < until)
    }

    /// Does the asking, so that a viewer who leaves cannot cut it short.
    pub async fn run<S, R>(
        &self,
        own_name: &str,
        status: impl Fn() -> S,
        rollouts: impl Fn() -> R,
        own_flows: impl Fn() -> Vec<FlowVitals>,
    ) where
        S: Future<Output = Result<GroupStatus, Error>>,
        R: Future<Output = Result<Rollouts, Error>>,
    {
        loop {
            self.wanted.notified().await;
            if !self.is_fresh() {
                let (status, rollouts) = tokio::join!(status(), timeout(ROLLOUTS_WAIT, rollouts()));
                let mut sight = self.latest.borrow().0.after(status);
                if let Ok(Ok(rollouts)) = rollouts {
                    sight.rollouts = rollouts;
                }
                if sight.failure.is_none() {
                    sight.history.record(Instant::now(), &sight.status, own_name, &own_flows());
                }
                let hosts: usize = sight.status.clusters.iter().map(|cluster| cluster.members.len()).sum();
                let until = Instant::now() + LIFE + LIFE_PER_HOST * hosts as u32;
                self.latest.send_replace((Arc::new(sight), Some(until)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use treecast::{ClusterStatus, HostStatus};

    use super::*;

    fn led_by(leader: &str, hosts: usize) -> Result<GroupStatus, Error> {
        let members = vec![HostStatus::default(); hosts];
        let cluster = ClusterStatus { id: "c".into(), leader: leader.into(), members, ..Default::default() };
        Ok(GroupStatus { clusters: vec![cluster], ..Default::default() })
    }

    #[tokio::test]
    async fn many_viewers_cost_one_status() {
        let (watch, asked) = (Watch::default(), Cell::new(0));
        let ask = || async {
            asked.set(asked.get() + 1);
            tokio::task::yield_now().await;
            led_by("a", 100_000)
        };
        let viewers = async {
            for _ in 0..100 {
                let (first, second) = tokio::join!(watch.latest(), watch.latest());
                assert!(Arc::ptr_eq(&first, &second) && first.status.clusters.len() == 1);
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            () = watch.run("a", ask, || async { Ok(Rollouts::default()) }, Vec::new) => {}
            () = viewers => {}
        }
        assert_eq!(asked.get(), 1);
    }

    #[test]
    fn a_takeover_is_seen_across_a_failure_and_a_silent_cluster() {
        let failed = Sight::default().after(led_by("a", 3)).after(Err(Error::Failed("no leader".into())));
        assert_eq!((failed.failure.as_deref(), failed.status.clusters.len()), (Some("no leader"), 1));
        let silent = failed.after(Ok(GroupStatus { unreachable: vec!["c".into()], ..Default::default() }));
        let sight = silent.after(led_by("b", 3)).after(led_by("b", 2));
        assert_eq!(Vec::from_iter(sight.takeovers.iter().map(|seen| (&*seen.from, &*seen.to))), [("a", "b")]);
    }
}
