//! The one decision to replan, for trees and meshes, inside a cluster and between clusters.
//!
//! | Since the last plan | Decision |
//! |---|---|
//! | A job is still running, or nothing has changed | None |
//! | Only a few nodes have come or gone | [`Depth::Attach`] |
//! | Many have, or the task is another, or the news of the links calls for it | [`Depth::Search`] |

use std::time::Duration;

use crate::{
    plan::{Depth, JobId},
    tuning::SHARING_PAUSE,
};

/// What a plan is asked to do, apart from the measurements. Any change of it calls for a new plan at once.
pub trait Brief: Clone + PartialEq {
    /// How many nodes have come, gone or changed since `last`. `None` if attaching them would not do.
    fn changed_nodes(&self, last: &Self) -> Option<usize>;

    /// How many such changes are made before the next search.
    fn max_changed_nodes(&self) -> usize;
}

/// What has been learnt of the links since the last search.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    #[default]
    None,
    /// Worth a search after the pause, but only if a plan has to be made anyway.
    Minor,
    /// Worth a search after the pause.
    Major,
    /// Other live streams have moved, which is worth a search after a shorter pause.
    Pressing,
    /// Worth a search now.
    Urgent,
}

/// Runs one job at a time.
pub struct Replanner<B> {
    /// The least time between two searches that only measurements call for.
    pause: Duration,
    running_job: Option<JobId>,
    last: Option<LastPlan<B>>,
}

struct LastPlan<B> {
    brief: B,
    searched: Duration,
    /// Since that search.
    changed_nodes: usize,
}

impl<B: Brief> Replanner<B> {
    pub fn new(pause: Duration) -> Self {
        Self { pause, running_job: None, last: None }
    }

    pub fn is_busy(&self) -> bool {
        self.running_job.is_some()
    }

    pub fn has_planned(&self) -> bool {
        self.last.is_some()
    }

    /// The plan to make now, if any. The caller must then [`start`](Self::start) it.
    pub fn decide(&self, now: Duration, brief: &B, news: News) -> Option<Depth> {
        if self.is_busy() {
            return None;
        }
        let Some(last) = &self.last else { return Some(Depth::Search) };
        let pause = match news {
            News::None | News::Minor | News::Major => self.pause,
            News::Pressing => SHARING_PAUSE,
            News::Urgent => Duration::ZERO,
        };
        let news = if now.saturating_sub(last.searched) >= pause { news } else { News::None };
        if *brief == last.brief && news < News::Major {
            return None;
        }
        let is_small_change = |changed| last.changed_nodes + changed <= brief.max_changed_nodes();
        let may_attach = news == News::None && brief.changed_nodes(&last.brief).is_some_and(is_small_change);
        Some(if may_attach { Depth::Attach } else { Depth::Search })
    }

    pub fn start(&mut self, now: Duration, job: JobId, brief: B, depth: Depth) {
        assert!(!self.is_busy(), "a job starts from the result of the last");
        self.running_job = Some(job);
        match &mut self.last {
            Some(last) if depth == Depth::Attach => {
                last.changed_nodes += brief.changed_nodes(&last.brief).expect("attaching was decided on");
                last.brief = brief;
            }
            _ => self.last = Some(LastPlan { brief, searched: now, changed_nodes: 0 }),
        }
    }

    /// Says whether this is the job that it waits for. Any other was started for a plan that has been given up.
    pub fn finish(&mut self, job: JobId) -> bool {
        self.running_job.take_if(|running| *running == job).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    const PAUSE: Duration = Duration::from_secs(2);

    #[derive(Clone, PartialEq)]
    struct Nodes(usize);

    impl Brief for Nodes {
        fn changed_nodes(&self, last: &Self) -> Option<usize> {
            Some(self.0.abs_diff(last.0))
        }

        fn max_changed_nodes(&self) -> usize {
            2
        }
    }

    /// Decides, and runs the job at once.
    fn replan(replanner: &mut Replanner<Nodes>, now: Duration, nodes: usize, news: News) -> Option<Depth> {
        let depth = replanner.decide(now, &Nodes(nodes), news)?;
        replanner.start(now, JobId(1), Nodes(nodes), depth);
        assert!(replanner.finish(JobId(1)));
        Some(depth)
    }

    #[test]
    fn joiners_are_attached_until_too_many_have_come() {
        let mut replanner = Replanner::new(PAUSE);
        let depths = [8, 8, 9, 10, 11].map(|nodes| replan(&mut replanner, START, nodes, News::None));
        assert_eq!(depths, [Some(Depth::Search), None, Some(Depth::Attach), Some(Depth::Attach), Some(Depth::Search)]);
    }

    #[test]
    fn news_waits_for_the_pause_unless_it_is_urgent_and_minor_news_waits_for_a_change() {
        let mut replanner = Replanner::new(PAUSE);
        replan(&mut replanner, START, 8, News::None);
        assert_eq!(replan(&mut replanner, START, 8, News::Major), None);
        assert_eq!(replan(&mut replanner, START, 8, News::Urgent), Some(Depth::Search));
        assert_eq!(replan(&mut replanner, START + PAUSE, 8, News::Minor), None);
        assert_eq!(replan(&mut replanner, START + PAUSE, 9, News::Minor), Some(Depth::Search));
        assert_eq!(replan(&mut replanner, START + 2 * PAUSE, 9, News::Major), Some(Depth::Search));
    }

    #[test]
    fn nothing_starts_until_the_running_job_has_ended() {
        let mut replanner = Replanner::new(PAUSE);
        replanner.start(START, JobId(1), Nodes(8), Depth::Search);
        assert!(!replanner.finish(JobId(2)));
        assert_eq!(replanner.decide(START, &Nodes(20), News::Urgent), None);
    }
}
