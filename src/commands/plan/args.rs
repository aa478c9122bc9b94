//! The flags of `treecast plan`, and which of them go together.

use std::path::PathBuf;

use clap::ValueEnum;
use clap::builder::RangedU64ValueParser;
use treecast_planner::MAX_TREES;
use treecast_underlay::MAX_HOSTS;

use super::method::Method;
use crate::{exit::BadInput, units::parse_rate};

#[derive(clap::Args)]
pub struct Args {
    /// JSON, GraphML, GML, BRITE, GT-ITM .alt, Rocketfuel or CSV; `-` for standard input; or `transit-stub` to
    /// generate the paper's topology
    pub(super) network: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
    /// What to optimise [default: bandwidth if the file gives any, else stress]
    #[arg(long, value_enum)]
    pub(super) objective: Option<Objective>,
    /// Find the least delay that carries this rate: Mbit/s, or with k, M or G
    #[arg(long, value_name = "MBPS", value_parser = parse_rate, allow_negative_numbers = true)]
    pub(super) rate: Option<f64>,
    /// The host at the root [default: the file's source, else its first host]
    #[arg(long, value_name = "HOST")]
    pub(super) source: Option<String>,
    /// Plan this many trees together, each carrying an equal stripe; or `best`, for the fastest mix of trees at
    /// unequal rates
    #[arg(long, value_name = "M", default_value = "1", value_parser = parse_trees)]
    pub(super) trees: Trees,
    /// How to build the tree
    #[arg(long, value_enum, default_value_t = Method::Best)]
    pub(super) algorithm: Method,
    /// Run every algorithm and set the figures side by side
    #[arg(long, conflicts_with_all = ["algorithm", "trees", "previous", "dot", "svg"])]
    pub(super) compare: bool,
    /// Place this many hosts on a topology that has only routers
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(2..=MAX_HOSTS as u64))]
    pub(super) hosts: Option<usize>,
    /// Decides the placement of hosts, the generated topology and the search
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(super) seed: u64,
    /// The most children of any host that has no cap of its own
    #[arg(long, value_name = "N")]
    pub(super) max_children: Option<u32>,
    /// Once the objective is met, spare link crossings before delay
    #[arg(long)]
    pub(super) spare_traffic: bool,
    /// Start from the trees in this output of `plan --json`, and move few hosts
    #[arg(long, value_name = "FILE")]
    pub(super) previous: Option<PathBuf>,
    /// Scales the search; 1 is about a millisecond for each host [default: 1, and more on small networks]
    #[arg(long, value_name = "X", value_parser = parse_effort)]
    pub(super) effort: Option<f64>,
    /// Also write the trees for Graphviz
    #[arg(long, value_name = "FILE")]
    pub(super) dot: Option<PathBuf>,
    /// Also draw the trees, with their bottlenecks marked
    #[arg(long, value_name = "FILE")]
    pub(super) svg: Option<PathBuf>,
    /// Also write the network as JSON, with its hosts placed and its gaps filled
    #[arg(long, value_name = "FILE")]
    pub(super) save_network: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Objective {
    /// The most bandwidth, then the least delay
    Bandwidth,
    /// The fewest copies on the busiest link, then the least delay
    Stress,
}

/// What `--trees` asks for.
#[derive(Clone, Copy, PartialEq)]
pub enum Trees {
    /// This many, with equal stripes.
    Equal(usize),
    /// The best weighted mix.
    Best,
}

impl Args {
    /// Refuses flags that contradict each other, and outputs that would overwrite an input.
    pub(super) fn check(&self) -> Result<(), BadInput> {
        if let Some(conflict) = self.conflict() {
            return Err(BadInput(conflict.into()));
        }
        let resolved = |file: &PathBuf| file.canonicalize().ok();
        let inputs: Vec<PathBuf> = self.previous.iter().chain([&self.network]).filter_map(resolved).collect();
        let mut outputs = [&self.dot, &self.svg, &self.save_network].into_iter().flatten();
        match outputs.find(|file| resolved(file).is_some_and(|file| inputs.contains(&file))) {
            Some(file) => {
                Err(BadInput(format!("{}: this is an input, and writing to it would lose it", file.display())))
            }
            None => Ok(()),
        }
    }

    fn conflict(&self) -> Option<&'static str> {
        let for_stress = self.objective == Some(Objective::Stress);
        let is_mix = self.trees == Trees::Best;
        let is_one_fresh_tree = self.trees == Trees::Equal(1) && self.previous.is_none();
        if self.rate.is_some() && for_stress {
            Some("--rate cannot be used with --objective stress")
        } else if self.algorithm != Method::Best && !is_one_fresh_tree {
            Some("--trees and --previous need --algorithm best")
        } else if is_mix && self.rate.is_some() {
            Some("--trees best finds the highest rate, so it cannot be used with --rate; give a number of trees")
        } else if is_mix && for_stress {
            Some("--trees best finds the most bandwidth, so it cannot be used with --objective stress")
        } else if is_mix && self.previous.is_some() {
            Some("--trees best plans afresh, so it cannot be used with --previous; give a number of trees")
        } else {
            None
        }
    }
}

fn parse_trees(text: &str) -> Result<Trees, String> {
    match text.parse() {
        Ok(count) if (1..=MAX_TREES).contains(&count) => Ok(Trees::Equal(count)),
        _ if text == "best" => Ok(Trees::Best),
        _ => Err(format!("expected a number from 1 to {MAX_TREES}, or `best`")),
    }
}

fn parse_effort(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|effort| (0.0..=1e4).contains(effort))
        .ok_or_else(|| "expected a number from 0 to 10000".into())
}
