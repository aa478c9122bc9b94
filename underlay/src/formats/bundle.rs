//! All the edges between two routers, which make one link.

#[derive(Default)]
pub(super) struct Edge {
    pub line: usize,
    pub ends: [String; 2],
    pub delay_ms: Option<f64>,
    pub mbps: Option<f64>,
    /// From its second end to its first, if that differs.
    pub mbps_back: Option<f64>,
    pub loss_percent: Option<f64>,
    /// It is one direction of its link, and the file may have an edge for the other.
    pub directed: bool,
}

/// Each edge, with whether it leads from the link's first end to its second.
#[derive(Default)]
pub(super) struct Bundle<'a>(Vec<(&'a Edge, bool)>);

impl<'a> Bundle<'a> {
    pub fn add(&mut self, edge: &'a Edge, is_forward: bool) {
        self.0.push((edge, is_forward));
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn line(&self) -> usize {
        self.0[0].0.line
    }

    /// Whether it has directed edges both ways.
    pub fn is_paired(&self) -> bool {
        [true, false].iter().all(|&way| self.0.iter().any(|&(edge, is_forward)| edge.directed && is_forward == way))
    }

    /// Whether all its directed edges go one way, and so have to serve the other too.
    pub fn is_one_way(&self) -> bool {
        !self.is_paired() && self.0.iter().any(|(edge, _)| edge.directed)
    }

    /// How many edges only repeat another's direction.
    pub fn parallel(&self) -> usize {
        self.serving(true).count().max(self.serving(false).count()) - 1
    }

    /// The edges that carry one direction, each with whether it points that way.
    fn serving(&self, forward: bool) -> impl Iterator<Item = (&'a Edge, bool)> {
        let is_paired = self.is_paired();
        let edges = self.0.iter().map(move |&(edge, is_forward)| (edge, is_forward == forward));
        edges.filter(move |&(edge, points_there)| points_there || !(edge.directed && is_paired))
    }

    /// The mean of each direction's least.
    pub fn delay_ms(&self) -> Option<f64> {
        let least = |forward| self.serving(forward).filter_map(|(edge, _)| edge.delay_ms).reduce(f64::min);
        [true, false].into_iter().filter_map(least).reduce(f64::midpoint)
    }

    /// Forward, and back if that differs. An edge with no bandwidth has `assumed`.
    pub fn mbps(&self, assumed: Option<f64>) -> (Option<f64>, Option<f64>) {
        let speed =
            |(edge, points_there): (&Edge, bool)| edge.mbps_back.filter(|_| !points_there).or(edge.mbps).or(assumed);
        let sum = |forward| {
            // In order, so that the order in the file does not decide how the sum is rounded.
            let mut speeds: Vec<f64> = self.serving(forward).filter_map(speed).collect();
            speeds.sort_by(f64::total_cmp);
            speeds.into_iter().reduce(|sum, mbps| sum + mbps)
        };
        let forward = sum(true);
        (forward, sum(false).filter(|&back| Some(back) != forward))
    }

    pub fn loss_percent(&self) -> f64 {
        self.0.iter().filter_map(|(edge, _)| edge.loss_percent).fold(0.0, f64::max)
    }
}
