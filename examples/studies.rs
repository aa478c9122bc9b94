//! Discovery on measured data. docs/discovery.md says where to get it.
//!
//! `cargo run --example studies -- mesh FILE...` or `cargo run --example studies -- rtts FILE`

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    net::IpAddr,
};

use anyhow::{Context, bail, ensure};
use treecast_cluster_sim::Scenario;
use treecast_proto::{Hop, Route, Trace, mix};
use treecast_underlay::{
    Network,
    infer::{Atlas, Link, coordinates::embed, max_delta},
};

/// How many random choices are averaged.
const DRAWS: u64 = 20;
/// The same for the mesh, where one rare link moves a figure by more than a point.
const MESH_DRAWS: u64 = 200;

type Mesh = BTreeMap<(usize, usize), Trace>;

fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let read = |file: &String| fs::read_to_string(file).with_context(|| format!("cannot read {file}"));
    match arguments.split_first() {
        Some((study, files @ [_, ..])) if study == "mesh" => {
            mesh(&files.iter().map(read).collect::<Result<Vec<_>, _>>()?.join("\n"))
        }
        Some((study, [file])) if study == "rtts" => rtts(&read(file)?),
        _ => bail!("usage: studies mesh FILE... | studies rtts FILE"),
    }
}

/// Lines of `from to rtt hop...`. They time no hop, so the round trip is spread evenly.
fn mesh(text: &str) -> anyhow::Result<()> {
    let (mut ids, mut mesh) = (BTreeMap::new(), Mesh::new());
    let targets: BTreeSet<_> = text.lines().filter_map(|line| line.split_whitespace().nth(1)).collect();
    for line in text.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        let [from, to, rtt, ref routers @ .., _] = words[..] else { continue };
        // A vantage point that nobody traced is not a member.
        let Some(rtt_ms) = rtt.parse::<f64>().ok().filter(|_| targets.contains(from)) else { continue };
        let [from, to] = [from, to].map(|host| {
            let next = ids.len();
            *ids.entry(host).or_insert(next)
        });
        let rtt_us = (rtt_ms * 1e3) as u32;
        let hop = |(router, number): (&&str, u32)| Hop {
            address: router.parse::<IpAddr>().ok().map(Into::into),
            rtt_us: rtt_us / (routers.len() as u32 + 1) * number,
        };
        if from != to {
            mesh.insert(
                (from, to),
                Trace { rtt_us, routers: routers.iter().zip(1..).map(hop).collect(), counted: true },
            );
        }
    }
    ensure!(!mesh.is_empty(), "no line has the form `from to rtt hop...`");
    let (hosts, all) = (ids.len(), links(&mesh, mesh.keys()));
    println!("{hosts} hosts, {} traces, {all} links between routers", mesh.len());
    let rounds = (2.0 * (hosts as f64).log2()).ceil() as usize;
    // Max-Delta draws nothing, but the hosts' numbers decide its first round and its ties.
    let by_delta = (0..MESH_DRAWS).map(|seed| found_by_max_delta(&renumbered(&mesh, hosts, seed), hosts, rounds));
    let at_random = (0..MESH_DRAWS).map(|seed| found_at_random(&mesh, hosts, rounds, seed));
    let methods = [Vec::from_iter(by_delta), Vec::from_iter(at_random)];
    println!("per host  Max-Delta (worst, best)  random (worst, best)  Max-Delta in the files' order");
    for (round, in_order) in found_by_max_delta(&mesh, hosts, rounds).into_iter().enumerate() {
        let [delta, random] = methods.each_ref().map(|draws| {
            let mut percents = Vec::from_iter(draws.iter().map(|found| 100.0 * found[round] / all));
            percents.sort_by(f64::total_cmp);
            let mean = percents.iter().sum::<f64>() / percents.len() as f64;
            format!("{mean:5.1}% ({:5.1}, {:5.1})", percents[0], percents[percents.len() - 1])
        });
        println!("{:8}  {delta:>23}  {random}  {:5.1}%", round + 1, 100.0 * in_order / all);
    }
    Ok(())
}

/// The same mesh, with its hosts in a random order.
fn renumbered(mesh: &Mesh, hosts: usize, seed: u64) -> Mesh {
    let mut numbers = Vec::from_iter(0..hosts);
    numbers.sort_by_key(|&host| mix(seed, host as u64));
    mesh.iter().map(|(&(from, to), trace)| ((numbers[from], numbers[to]), trace.clone())).collect()
}

/// The links that are known after each round, in which each host makes one trace.
fn found_by_max_delta(mesh: &Mesh, hosts: usize, rounds: usize) -> Vec<f64> {
    let mut chosen = Vec::<(usize, usize)>::new();
    let mut found = Vec::new();
    for _ in 0..rounds {
        let traces: Vec<_> = chosen.iter().map(|pair| (pair.0, pair.1, &mesh[pair])).collect();
        let rtts: Vec<_> = traces.iter().map(|&(from, to, trace)| (from, to, trace.rtt_us as f32 / 1e3)).collect();
        chosen.extend(max_delta(&embed(hosts, &rtts), &traces, &vec![1; hosts], |a, b| mesh.contains_key(&(a, b))));
        found.push(links(mesh, chosen.iter()));
    }
    found
}

fn found_at_random(mesh: &Mesh, hosts: usize, rounds: usize, seed: u64) -> Vec<f64> {
    let shuffled = |from: usize| {
        let mut pairs: Vec<_> = mesh.keys().filter(|pair| pair.0 == from).collect();
        pairs.sort_by_key(|pair| mix(mix(seed, from as u64), pair.1 as u64));
        pairs
    };
    let orders = Vec::from_iter((0..hosts).map(shuffled));
    (1..=rounds).map(|round| links(mesh, orders.iter().flat_map(|pairs| pairs.iter().copied().take(round)))).collect()
}

/// How many links into routers these traces show.
fn links<'a>(mesh: &Mesh, pairs: impl Iterator<Item = &'a (usize, usize)>) -> f64 {
    let mut atlas = Atlas::default();
    for pair in pairs {
        let route =
            Route { from: pair.0 as u64, to: pair.1 as u64, trace: mesh.get(pair).cloned(), ..Route::default() };
        atlas.add_hosts(&route, (0, 0));
    }
    atlas.links().filter(|(link, _)| matches!(link, Link::Into(_))).count() as f64
}

/// A square matrix of round trips in milliseconds. Simulated members join over a direct link for every pair.
fn rtts(text: &str) -> anyhow::Result<()> {
    let row = |line: &str| line.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>();
    let matrix = text.trim().lines().map(row).collect::<Result<Vec<_>, _>>().context("a round trip is no number")?;
    let hosts = matrix.len();
    ensure!(hosts > 1 && matrix.iter().all(|row| row.len() == hosts), "the matrix is not square");
    let rtt = |a: usize, b: usize| (matrix[a][b] + matrix[b][a]) / 2.0;
    let mut network = Network::new(true);
    (0..hosts).try_for_each(|host| network.add_host(&host.to_string()).map(drop))?;
    for (a, b) in (0..hosts).flat_map(|a| (0..a).map(move |b| (a, b))) {
        network.connect(&a.to_string(), &b.to_string(), rtt(a, b) / 2.0, Some(1000.0))?;
        network.add_path(&[a, b])?;
    }
    let settings = "[group]\nprobes = false\n[stream]\nseconds = 1.0\nrate_mbps = 0.1\n";
    let scenario = Scenario::parse(settings, &[]).map_err(anyhow::Error::msg)?;
    let outcome = treecast_cluster_sim::run(&scenario, &network, 1, &mut |_, _| ()).map_err(anyhow::Error::msg)?;
    let clusters = &outcome.detail.clusters;
    let members = clusters.iter().flat_map(|cluster| &cluster.members).filter_map(|name| network.host(name));
    let mut order: Vec<_> = members.collect();
    let inside = |mut order: &[usize]| {
        let mut rtts = Vec::new();
        for cluster in clusters {
            let members = order.split_off(..cluster.members.len()).unwrap_or_default();
            rtts.extend((0..members.len()).flat_map(|a| (0..a).map(move |b| rtt(members[a], members[b]))));
        }
        rtts.iter().sum::<f64>() / rtts.len() as f64
    };
    let found = inside(&order);
    let shuffled = (0..DRAWS).map(|seed| {
        order.sort_by_key(|&host| mix(seed, host as u64));
        inside(&order)
    });
    let random = shuffled.sum::<f64>() / DRAWS as f64;
    let largest = clusters.iter().map(|cluster| cluster.members.len()).max().unwrap_or(0);
    println!("{} of {hosts} hosts in {} clusters, the largest of {largest}", order.len(), clusters.len());
    println!("mean round trip inside clusters: {found:.1} ms; in random clusters of the same sizes: {random:.1} ms");
    Ok(())
}
