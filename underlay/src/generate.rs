//! Seeded transit-stub topologies, after the model of GT-ITM.

use std::ops::RangeInclusive;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::network::refuse;
use crate::{Link, Network, NetworkError};

/// The shape of a transit-stub network. The default is the paper's: 5,000 routers and about 30,000 shared links, where
/// one stream is 1 Mbit/s.
#[derive(Clone, Debug, PartialEq)]
pub struct TransitStub {
    /// Hosts `h0`, `h1`, …, each on a random stub router by a link of 1 ms. A host's zone is `TRANSIT/STUB`.
    pub hosts: usize,
    /// Whether each direction of a link has its own capacity.
    pub duplex: bool,
    /// How many transit domains there are.
    pub transit_domains: usize,
    /// Routers in each transit domain.
    pub transit_routers: usize,
    /// Stub domains on each transit router.
    pub stubs_per_router: usize,
    /// Routers in each stub domain.
    pub stub_routers: usize,
    /// The bandwidth of a link with a transit router at either end.
    pub backbone_mbps: f64,
    /// The range of bandwidths inside a stub domain.
    pub stub_mbps: RangeInclusive<f64>,
    /// The range of bandwidths of a host's own link.
    pub access_mbps: RangeInclusive<f64>,
}

impl Default for TransitStub {
    fn default() -> Self {
        Self {
            hosts: 64,
            duplex: false,
            transit_domains: 4,
            transit_routers: 10,
            stubs_per_router: 4,
            stub_routers: 31,
            backbone_mbps: 8.0,
            stub_mbps: 2.0..=4.0,
            access_mbps: 2.0..=4.0,
        }
    }
}

/// A router and where it lies, in a plane measured in milliseconds.
type Placed = (usize, [f64; 2]);

struct Builder {
    network: Network,
    rng: Pcg64Mcg,
}

impl TransitStub {
    /// Builds the network. Its routers depend on the seed and the shape, but not on the number of hosts.
    pub fn generate(&self, seed: u64) -> Result<Network, NetworkError> {
        if [self.transit_domains, self.transit_routers, self.stubs_per_router, self.stub_routers].contains(&0) {
            refuse!("a transit-stub network needs at least one of each kind of domain and router");
        }
        let mut builder = Builder { network: Network::new(self.duplex), rng: Pcg64Mcg::seed_from_u64(seed) };
        let backbone = self.backbone_mbps..=self.backbone_mbps;
        let (mut domains, mut sites) = (Vec::<Vec<Placed>>::new(), Vec::new());
        for domain in 0..self.transit_domains {
            let centre = builder.near([0.0; 2], 40.0);
            let transit =
                builder.domain(&format!("t{domain}"), self.transit_routers, (centre, 12.0), 0.6, &backbone)?;
            for other in &domains {
                let (a, b) = (builder.pick(&transit), builder.pick(other));
                builder.link(a, b, &backbone)?;
            }
            for (index, &router) in transit.iter().enumerate() {
                for stub in 0..self.stubs_per_router {
                    let (name, centre) = (format!("s{domain}.{index}.{stub}"), builder.near(router.1, 6.0));
                    let routers = builder.domain(&name, self.stub_routers, (centre, 2.0), 0.36, &self.stub_mbps)?;
                    let gateway = builder.pick(&routers);
                    builder.link(router, gateway, &backbone)?;
                    sites.push((format!("t{domain}/{name}"), routers));
                }
            }
            domains.push(transit);
        }
        for index in 0..self.hosts {
            let (zone, routers) = &sites[builder.rng.random_range(0..sites.len())];
            let (router, mbps) = (builder.pick(routers).0, Some(builder.draw(&self.access_mbps)));
            let host = builder.network.add_host(&format!("h{index}"))?;
            let host = builder.network.host_mut(host);
            host.zone = Some(zone.clone());
            let link = Link { a: host.node, b: router, delay_ms: 1.0, mbps, mbps_back: None };
            builder.network.add_link(link)?;
        }
        Ok(builder.network)
    }
}

impl Builder {
    /// Routers around a centre, joined by a random tree and then each pair by chance.
    fn domain(
        &mut self,
        name: &str,
        routers: usize,
        (centre, radius): ([f64; 2], f64),
        chance: f64,
        mbps: &RangeInclusive<f64>,
    ) -> Result<Vec<Placed>, NetworkError> {
        let mut placed: Vec<Placed> = Vec::new();
        for index in 0..routers {
            let router = (self.network.add_node(&format!("{name}.{index}"))?, self.near(centre, radius));
            let parent = self.rng.random_range(0..index.max(1));
            for (index, &other) in placed.iter().enumerate() {
                if index == parent || self.rng.random_bool(chance) {
                    self.link(other, router, mbps)?;
                }
            }
            placed.push(router);
        }
        Ok(placed)
    }

    fn link(
        &mut self,
        (a, here): Placed,
        (b, there): Placed,
        mbps: &RangeInclusive<f64>,
    ) -> Result<usize, NetworkError> {
        let (across, up) = (here[0] - there[0], here[1] - there[1]);
        let delay_ms = ((0.1 + (across * across + up * up).sqrt()) * 1e6).round() / 1e6;
        let mbps = Some(self.draw(mbps));
        self.network.add_link(Link { a, b, delay_ms, mbps, mbps_back: None })
    }

    fn near(&mut self, centre: [f64; 2], radius: f64) -> [f64; 2] {
        centre.map(|middle| middle + self.rng.random_range(-radius..radius))
    }

    fn pick(&mut self, routers: &[Placed]) -> Placed {
        routers[self.rng.random_range(0..routers.len())]
    }

    /// One of 21 evenly spaced values: tenths, for the paper's range.
    fn draw(&mut self, range: &RangeInclusive<f64>) -> f64 {
        let step = f64::from(self.rng.random_range(0..=20));
        (range.start() * (20.0 - step) + range.end() * step) / 20.0
    }
}
