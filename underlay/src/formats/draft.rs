//! A router map as public topologies give it, with gaps, and the assumptions that fill them.

use std::collections::{BTreeMap, HashMap};

use super::bundle::{Bundle, Edge};
use super::{Loaded, excerpt, links, on_line};
use crate::network::refuse;
use crate::{Link, Network, NetworkError};

/// Light in fibre covers about this many kilometres in a millisecond.
const KM_PER_MS: f64 = 200.0;
const EARTH_RADIUS_KM: f64 = 6371.0;
/// Routers in one city still have a link between them.
const LEAST_DELAY_MS: f64 = 0.05;

#[derive(Default)]
pub(super) struct Router {
    pub line: usize,
    pub id: String,
    pub label: Option<String>,
    /// Latitude and longitude, in degrees.
    pub place: Option<(f64, f64)>,
    pub transit: bool,
}

#[derive(Default)]
pub(super) struct Draft {
    pub routers: Vec<Router>,
    pub edges: Vec<Edge>,
    /// The values that were not understood, each with its place.
    pub unread: Vec<String>,
}

type Bundles<'a> = BTreeMap<(usize, usize), Bundle<'a>>;

impl Draft {
    /// Routers and links are put in order of id, so that the order in the file decides nothing.
    pub fn finish(mut self) -> Result<Loaded, NetworkError> {
        self.routers.sort_by(|a, b| (a.id.len(), &a.id).cmp(&(b.id.len(), &b.id)));
        let mut network = Network::new(true);
        let nodes = self.add_routers(&mut network)?;
        let mut bundles = Bundles::new();
        for edge in &self.edges {
            let node = |id: &String| {
                let unknown = || NetworkError(format!("the link names node {:?}, which is not listed", excerpt(id)));
                nodes.get(id.as_str()).copied().ok_or_else(unknown).map_err(on_line(edge.line))
            };
            let (a, b) = (node(&edge.ends[0])?, node(&edge.ends[1])?);
            if a != b {
                bundles.entry((a.min(b), a.max(b))).or_default().add(edge, a < b);
            }
        }
        if bundles.is_empty() {
            refuse!("the file has no links");
        }
        let mut speeds: Vec<f64> = self.edges.iter().filter_map(|edge| edge.mbps).collect();
        speeds.sort_by(f64::total_cmp);
        let median = speeds.get(speeds.len() / 2).copied();
        let places = self.locate(&bundles);
        let (mut derived, mut guessed, mut unknown) = (0, 0, 0);
        for (&(a, b), bundle) in &bundles {
            let delay_ms = match (bundle.delay_ms(), places[a].zip(places[b])) {
                (Some(delay_ms), _) => delay_ms,
                (None, Some((here, there))) => {
                    derived += 1;
                    guessed += usize::from(self.routers[a].place.and(self.routers[b].place).is_none());
                    (distance_km(here, there) / KM_PER_MS).max(LEAST_DELAY_MS)
                }
                (None, None) => {
                    unknown += 1;
                    1.0
                }
            };
            let (mbps, mbps_back) = bundle.mbps(median);
            let link = network.add_link(Link { a, b, delay_ms, mbps, mbps_back }).map_err(on_line(bundle.line()))?;
            network.set_loss(link, bundle.loss_percent() / 100.0).map_err(on_line(bundle.line()))?;
        }
        let total = |count: fn(&Bundle) -> usize| bundles.values().map(count).sum::<usize>();
        let unread = format!(
            "A value is not understood and is ignored, such as {}",
            self.unread.first().map_or("", String::as_str)
        );
        let speed = median.map_or("No bandwidth is given".into(), |mbps| {
            format!("No bandwidth: the median, {mbps} Mbit/s, is assumed")
        });
        let counted = [
            (derived, "No delay: it is taken from the great-circle distance, at 200 km/ms"),
            (guessed, "A router without coordinates is put in the middle of its neighbours"),
            (unknown, "No delay and no coordinates: 1 ms is assumed"),
            (self.edges.len() - speeds.len(), &speed),
            (self.unread.len(), &unread),
            (
                total(|bundle| bundle.is_paired().into()),
                "Edges in opposite directions are the two directions of one link, with their mean delay",
            ),
            (total(|bundle| bundle.is_one_way().into()), "An edge with no opposite is taken to serve both directions"),
            (
                total(|bundle| bundle.parallel()),
                "Parallel links are merged, with the least delay and the sum of the bandwidths",
            ),
            (self.edges.len() - total(|bundle| bundle.len()), "A link from a node to itself is ignored"),
        ];
        let notes =
            counted.iter().filter(|(count, _)| *count > 0).map(|(count, note)| format!("{note} ({}).", links(*count)));
        let transit = (0..self.routers.len()).filter(|&node| self.routers[node].transit).collect();
        let assumes_bandwidth = median.is_some() && speeds.len() < self.edges.len();
        Ok(Loaded { transit, assumes_bandwidth, ..Loaded::new(network, notes.collect()) })
    }

    /// A router is named by its label, with its id added if the label repeats.
    fn add_routers(&self, network: &mut Network) -> Result<HashMap<&str, usize>, NetworkError> {
        let label = |router: &Router| {
            router.label.as_deref().map(str::trim).filter(|label| !label.is_empty()).unwrap_or(&router.id).to_owned()
        };
        let mut uses = HashMap::new();
        self.routers.iter().for_each(|router| *uses.entry(label(router)).or_insert(0) += 1);
        let mut nodes = HashMap::new();
        for router in &self.routers {
            let mut name = label(router);
            while uses.get(&name).is_some_and(|&uses| uses > 1) || network.node(&name).is_some() {
                name = format!("{name} #{}", router.id);
            }
            if nodes.insert(router.id.as_str(), network.add_node(&name).map_err(on_line(router.line))?).is_some() {
                refuse!("line {}: node {:?} is listed twice", router.line, excerpt(&router.id));
            }
        }
        Ok(nodes)
    }

    /// Each router's place as a unit vector. Unknown places spread in from the neighbours, one ring at a time.
    fn locate(&self, bundles: &Bundles) -> Vec<Option<[f64; 3]>> {
        let vector = |(latitude, longitude): (f64, f64)| {
            let ((up, flat), (east, front)) = (latitude.to_radians().sin_cos(), longitude.to_radians().sin_cos());
            [flat * front, flat * east, up]
        };
        let mut places: Vec<_> = self.routers.iter().map(|router| router.place.map(vector)).collect();
        let mut neighbours = vec![Vec::new(); places.len()];
        for &(a, b) in bundles.keys() {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let mut ring: Vec<usize> = (0..places.len()).filter(|&node| places[node].is_some()).collect();
        while !ring.is_empty() {
            let mut sums: BTreeMap<usize, [f64; 3]> = BTreeMap::new();
            for (node, place) in ring.iter().filter_map(|&node| Some((node, places[node]?))) {
                for &other in neighbours[node].iter().filter(|&&other| places[other].is_none()) {
                    sums.entry(other).or_default().iter_mut().zip(place).for_each(|(sum, part)| *sum += part);
                }
            }
            ring = sums.keys().copied().collect();
            sums.into_iter().for_each(|(node, sum)| places[node] = Some(sum.map(|part| part / length(sum).max(1e-9))));
        }
        places
    }
}

fn length(vector: [f64; 3]) -> f64 {
    vector.iter().map(|part| part * part).sum::<f64>().sqrt()
}

fn distance_km(here: [f64; 3], there: [f64; 3]) -> f64 {
    let chord = length([here[0] - there[0], here[1] - there[1], here[2] - there[2]]);
    2.0 * (chord / 2.0).min(1.0).asin() * EARTH_RADIUS_KM
}
