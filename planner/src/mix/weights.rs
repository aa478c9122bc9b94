//! The linear programme that weighs a pool of trees, and its dual, which prices the links.

use microlp::{ComparisonOp, OptimizationDirection, Problem as Programme, Variable};

use super::packing::{Blend, Column, Packing};
use crate::tuning;

/// What the weights are to achieve: the most value, where a unit of rate on a tree is worth 1 less its traffic's cost.
#[derive(Clone, Copy)]
pub(super) struct Aim {
    /// More rate than this is worth nothing.
    pub ceiling: f64,
    /// The cost of a unit of traffic.
    pub traffic_price: f64,
}

impl Aim {
    fn value(self, column: &Column) -> f64 {
        1.0 - self.traffic_price * column.traffic
    }
}

/// The trees found so far.
pub(super) struct Pool {
    columns: Vec<Column>,
    /// The links that the programme has a row for. Most links never limit it, so each is added only once it does.
    rows: Vec<usize>,
}

impl Pool {
    pub fn new() -> Self {
        Self { columns: Vec::new(), rows: Vec::new() }
    }

    /// False if the pool has this tree already.
    pub fn add(&mut self, column: Column) -> bool {
        let is_new = self.columns.iter().all(|known| known.feeds != column.feeds);
        if is_new {
            self.columns.push(column);
        }
        is_new
    }

    /// Keeps the trees of `blend`, and the newest of the others.
    pub fn prune(&mut self, blend: &Blend) {
        let excess = self.columns.len().saturating_sub(tuning::MIX_SPARE_TREES);
        self.columns.drain(..excess);
        let spare = std::mem::take(&mut self.columns);
        for column in blend.trees.iter().map(|(column, _)| column.clone()).chain(spare) {
            self.add(column);
        }
    }

    /// The best weights on at most `max_trees` trees. `None` if the programme is too large, or too ill-conditioned.
    pub fn weigh(&mut self, packing: &Packing, aim: Aim, max_trees: usize) -> Option<Blend> {
        let mut trees = solve(packing, &self.columns, &mut self.rows, aim)?;
        if trees.len() > max_trees {
            trees.sort_by(|a, b| b.1.total_cmp(&a.1));
            let heaviest: Vec<Column> = trees.into_iter().take(max_trees).map(|(column, _)| column).collect();
            trees = solve(packing, &heaviest, &mut self.rows, aim)?;
        }
        Some(Blend::fitted(packing, trees, aim.ceiling))
    }

    /// What a unit more of each link would add to the value of `blend`, which must be the pool's best for `aim`.
    pub fn prices(&self, packing: &Packing, aim: Aim, blend: &Blend) -> Option<Vec<f64>> {
        // Only a full link can have a price.
        let loads = blend.loads(packing);
        let is_full = |&link: &usize| loads[link] >= packing.capacities[link] * (1.0 - tuning::MIX_FULL_MARGIN);
        let full: Vec<usize> = self.rows.iter().copied().filter(is_full).collect();

        let mut programme = Programme::new(OptimizationDirection::Minimize);
        let ceiling_price = programme.add_var(aim.ceiling, (0.0, f64::INFINITY));
        let link_prices: Vec<Variable> =
            full.iter().map(|&link| programme.add_var(packing.capacities[link], (0.0, f64::INFINITY))).collect();
        for column in &self.columns {
            let copies = full.iter().map(|&link| column.copies[link]);
            let mut terms = nonzero_terms(&link_prices, copies);
            terms.push((ceiling_price, 1.0));
            programme.add_constraint(terms, ComparisonOp::Ge, aim.value(column));
        }
        charge(packing, full.len(), self.columns.len());
        let values = optimum(&programme, &link_prices)?;
        let mut prices = vec![0.0; loads.len()];
        for (&link, price) in full.iter().zip(values) {
            prices[link] = price;
        }
        Some(prices)
    }
}

/// The columns that get a weight. Adds to `rows` until the weights overload no link.
fn solve(packing: &Packing, columns: &[Column], rows: &mut Vec<usize>, aim: Aim) -> Option<Vec<(Column, f64)>> {
    while rows.len() <= tuning::MIX_MAX_ROWS {
        let weights = solve_rows(packing, columns, rows, aim)?;
        let weighted = columns.iter().zip(weights).filter(|(_, weight)| *weight > tuning::MIX_FULL_MARGIN);
        let blend = Blend { trees: weighted.map(|(column, weight)| (column.clone(), weight)).collect() };
        let loads = blend.loads(packing);
        let fullness = |link: usize| loads[link] / packing.capacities[link];
        let is_missed = |link: &usize| fullness(*link) > 1.0 + tuning::MIX_FULL_MARGIN && !rows.contains(link);
        let mut overloaded: Vec<usize> = packing.limited_links().filter(is_missed).collect();
        if overloaded.is_empty() {
            return Some(blend.trees).filter(|trees| !trees.is_empty());
        }
        overloaded.sort_by(|&a, &b| fullness(b).total_cmp(&fullness(a)));
        overloaded.truncate(rows.len().max(tuning::MIX_NEW_ROWS));
        rows.extend(overloaded);
    }
    None
}

/// The best weight for each column, minding only the links in `rows`.
fn solve_rows(packing: &Packing, columns: &[Column], rows: &[usize], aim: Aim) -> Option<Vec<f64>> {
    let mut programme = Programme::new(OptimizationDirection::Maximize);
    let weights: Vec<Variable> =
        columns.iter().map(|column| programme.add_var(aim.value(column), (0.0, f64::INFINITY))).collect();
    programme.add_constraint(weights.iter().map(|&weight| (weight, 1.0)), ComparisonOp::Le, aim.ceiling);
    for &link in rows {
        let copies = columns.iter().map(|column| column.copies[link]);
        programme.add_constraint(nonzero_terms(&weights, copies), ComparisonOp::Le, packing.capacities[link]);
    }
    charge(packing, rows.len(), columns.len());
    optimum(&programme, &weights)
}

fn nonzero_terms(variables: &[Variable], factors: impl Iterator<Item = f64>) -> Vec<(Variable, f64)> {
    variables.iter().copied().zip(factors).filter(|(_, factor)| *factor > 0.0).collect()
}

fn optimum(programme: &Programme, variables: &[Variable]) -> Option<Vec<f64>> {
    let solution = programme.solve().ok()?.into_solution().ok()?;
    Some(variables.iter().map(|&variable| solution.var_value(variable).max(0.0)).collect())
}

/// The simplex method takes about as many steps as the matrix's shorter side, and each goes over the matrix.
fn charge(packing: &Packing, rows: usize, columns: usize) {
    let entries = (rows + 1) * (columns + 1);
    packing.charge(entries * (tuning::MIX_WORK_PER_ENTRY + 3 * rows.min(columns)));
}
