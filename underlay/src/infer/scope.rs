//! Telling apart the routers of saved traces that have one private address, or one local name.
//!
//! Such an address identifies a router only within its private network. Hosts are taken to be in one *site* if their
//! traces start with the same two routers, and in one *network* if a trace with no public address also joins them.

use std::collections::{BTreeMap, BTreeSet};

use super::link::is_private;
use crate::traces::Saved;

/// Names that home routers and resolvers give, and that no registry does.
const LOCAL_SUFFIXES: [&str; 9] =
    [".lan", ".local", ".localdomain", ".home", ".home.arpa", ".internal", ".box", ".attlocal.net", ".router"];

/// For each trace, a name for each of its routers that no other router has.
pub fn router_names(traces: &[(String, Saved)]) -> Vec<Vec<Option<String>>> {
    let scopes = Scopes::of(traces);
    let scoped: Vec<_> = traces.iter().map(|(source, saved)| scopes.of_routers(source, saved)).collect();
    let mut uses = BTreeMap::<&str, BTreeSet<&String>>::new();
    scoped.iter().flatten().flatten().for_each(|(name, scope)| _ = uses.entry(name).or_default().insert(scope));
    let full_name = |(name, scope): &(&str, String)| match uses[name].len() {
        1 => name.to_string(),
        _ => format!("{name} {scope}"),
    };
    scoped.iter().map(|routers| routers.iter().map(|router| router.as_ref().map(full_name)).collect()).collect()
}

fn is_local(name: &str) -> bool {
    match name.parse() {
        Ok(address) => is_private(address),
        Err(_) => !name.contains('.') || LOCAL_SUFFIXES.iter().any(|suffix| name.ends_with(suffix)),
    }
}

fn answering(saved: &Saved) -> impl Iterator<Item = &str> {
    saved.routers.iter().flatten().map(|(name, _)| name.as_str())
}

fn gateway(saved: &Saved) -> Option<&str> {
    saved.routers.first()?.as_ref().map(|(name, _)| name.as_str())
}

struct Scopes<'a> {
    sites: Groups<'a>,
    networks: Groups<'a>,
    /// By network and first router: the sites that have it.
    gateways: BTreeMap<(&'a str, &'a str), BTreeSet<&'a str>>,
}

impl<'a> Scopes<'a> {
    fn of(traces: &'a [(String, Saved)]) -> Self {
        let mut sites = Groups::default();
        let mut first_with_start = BTreeMap::new();
        for (source, saved) in traces {
            let mut start: Vec<_> = answering(saved).take(2).collect();
            // Two private routers in a row are as usual as one, so the way out must agree too.
            start.extend(answering(saved).find(|name| !is_local(name)));
            if start.len() > 1 {
                sites.join(source, first_with_start.entry(start).or_insert(source));
            }
        }
        let mut networks = sites.clone();
        for (source, saved) in traces {
            if saved.target.last().is_some_and(|target| is_local(target)) && answering(saved).all(is_local) {
                saved.target.iter().for_each(|target| networks.join(source, target));
            }
        }
        let mut gateways = BTreeMap::<_, BTreeSet<_>>::new();
        for (source, gateway) in traces.iter().filter_map(|(source, saved)| Some((source, gateway(saved)?))) {
            gateways.entry((networks.head(source), gateway)).or_default().insert(sites.head(source));
        }
        Self { sites, networks, gateways }
    }

    /// Each router's name, and words that say where it is. A public one has none.
    fn of_routers(&self, source: &'a str, saved: &'a Saved) -> Vec<Option<(&'a str, String)>> {
        let network = self.networks.head(source);
        let mut last_public = None;
        let scoped = |(position, router): (usize, &'a Option<(String, f64)>)| {
            let name = router.as_ref()?.0.as_str();
            let is_shared_gateway = position == 0 && self.gateways[&(network, name)].len() > 1;
            let scope = match last_public {
                _ if !is_local(name) => {
                    last_public = Some(name);
                    String::new()
                }
                Some(public) => format!("after {public}"),
                None if is_shared_gateway => format!("at {}", self.sites.head(source)),
                None => format!("near {network}"),
            };
            Some((name, scope))
        };
        saved.routers.iter().enumerate().map(scoped).collect()
    }
}

/// Sets of hosts, each known by its head.
#[derive(Clone, Default)]
struct Groups<'a> {
    /// For a host that is no head, one that is nearer to it.
    above: BTreeMap<&'a str, &'a str>,
    sizes: BTreeMap<&'a str, usize>,
}

impl<'a> Groups<'a> {
    fn head(&self, mut host: &'a str) -> &'a str {
        while let Some(above) = self.above.get(host) {
            host = above;
        }
        host
    }

    /// The smaller set goes under the larger, which keeps every way to a head short.
    fn join(&mut self, a: &'a str, b: &'a str) {
        let mut heads =
            [a, b].map(|host| self.head(host)).map(|head| (self.sizes.get(head).copied().unwrap_or(1), head));
        heads.sort_by_key(|&(size, _)| std::cmp::Reverse(size));
        let [(large, kept), (small, merged)] = heads;
        if kept != merged {
            self.above.insert(merged, kept);
            self.sizes.insert(kept, large + small);
        }
    }
}
