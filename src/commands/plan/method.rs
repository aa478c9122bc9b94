//! The algorithms that `--algorithm` names.

use clap::ValueEnum;
use treecast_planner::{Algorithm, Baseline, Options, Overlay, Plan, PlanError};

/// A way to build a tree.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Method {
    /// treecast's own search
    Best,
    /// Algorithm 1 or 2 of the paper
    Paper,
    /// Shortest paths on a mesh tuned for delay
    Narada,
    /// Each host as far down as bandwidth allows
    Overcast,
    /// Each host under the one whose route overlaps its own the most
    Tag,
    /// One relay for each site
    Zones,
    /// Unicast from the source
    Star,
}

impl Method {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    pub fn plan(self, overlay: &Overlay, options: &Options) -> Result<Plan, PlanError> {
        let search = |algorithm| treecast_planner::plan(&overlay.problem, &Options { algorithm, ..options.clone() });
        match self {
            Self::Best => search(Algorithm::Best),
            Self::Paper => search(Algorithm::Paper),
            Self::Narada => Baseline::Narada.plan(overlay, options),
            Self::Overcast => Baseline::Overcast.plan(overlay, options),
            Self::Tag => Baseline::Tag.plan(overlay, options),
            Self::Zones => Baseline::Zones.plan(overlay, options),
            Self::Star => Baseline::Star.plan(overlay, options),
        }
    }
}
