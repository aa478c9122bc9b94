//! Killing a host in the middle of the file: one that relays it, and if possible leads its cluster too.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use tokio::sync::watch;
use treecast::{Client, ClusterStatus, GroupStatus, StreamStatus};

use super::{FIRST_HALF, MAX_LISTED, STREAM, group::Group};
use crate::{
    commands::status::{Edges, draw_stream},
    terminal::count,
};

/// How long to wait for a relay that also leads. Rates reach the status within two seconds.
const HOPE_FOR_LEADER: Duration = Duration::from_secs(4);

struct Victim {
    name: String,
    cluster: ClusterStatus,
    /// How many hosts it sends to at a rate above zero, and the sum of those rates.
    children: usize,
    mbps: f64,
}

impl Victim {
    /// A relay comes before any other host, then a leader whose cluster can elect another, and then the busiest.
    fn choose(group: &Group, clusters: &[ClusterStatus], stream: &StreamStatus) -> Option<Self> {
        let edges = Edges::of(stream);
        let busy = Vec::from_iter(edges.iter().filter(|edge| edge.mbps > 0.0));
        let hosts = clusters.iter().flat_map(|cluster| cluster.members.iter().map(move |host| (&host.name, cluster)));
        let relays = BTreeSet::from_iter(busy.iter().map(|edge| edge.parent));
        let fed_by = |name: &str| Vec::from_iter(busy.iter().filter(|edge| edge.parent == name));
        let (name, cluster) = hosts.filter(|(name, _)| **name != stream.source && group.can_spare(name)).max_by_key(
            |(name, cluster)| {
                let has_successor = cluster.leader == **name && cluster.supernodes.len() >= 3;
                (relays.contains(name.as_str()), has_successor, fed_by(name).len())
            },
        )?;
        let fed = fed_by(name);
        let mbps = fed.iter().map(|edge| edge.mbps).sum();
        Some(Self { name: name.clone(), cluster: cluster.clone(), children: fed.len(), mbps })
    }

    fn leads(&self) -> bool {
        self.cluster.leader == self.name
    }

    /// A very small file or group may never show a relay.
    fn will_do(&self, waited: Duration) -> bool {
        self.children > 0 && (self.leads() || waited >= HOPE_FOR_LEADER) || waited >= FIRST_HALF
    }
}

/// Shows the file's edges, kills a host, and shows who takes over if it led. Gives its name.
pub async fn strike(group: &mut Group, client: &Client, killed: watch::Sender<bool>) -> anyhow::Result<String> {
    let (began, receivers) = (Instant::now(), group.hosts.len() - 1);
    let find = |status: GroupStatus| {
        let stream = status.streams.into_iter().find(|stream| stream.name == STREAM)?;
        let victim = Victim::choose(group, &status.clusters, &stream)?;
        (stream.trees.first()?.edges.len() >= receivers && victim.will_do(began.elapsed())).then_some((stream, victim))
    };
    let (stream, victim) = Group::wait_for(client, "the file to reach every host", find).await?;
    match receivers {
        ..=MAX_LISTED => say!("\n{}", draw_stream(&stream)),
        _ => say!("The file reaches all of them.\n"),
    }

    let role = if victim.leads() { "the leader" } else { "a member" };
    group.kill(&victim.name, &format!("{role} of {}", victim.cluster.zone))?;
    killed.send_replace(true);
    match victim.children {
        0 => say!("No host was seen to relay the file, so this one was only receiving it."),
        children => {
            say!("It was relaying the file to {}, at {:.2} Mbit/s in all.", count(children, "host"), victim.mbps)
        }
    }
    if victim.leads() {
        show_takeover(client, &victim).await?;
    }
    Ok(victim.name)
}

async fn show_takeover(client: &Client, victim: &Victim) -> anyhow::Result<()> {
    let began = Instant::now();
    let Some(witness) = victim.cluster.members.iter().find(|host| host.name != victim.name) else { return Ok(()) };
    let successor = Group::wait_for(client, "a new leader", |status| {
        let has_witness = |cluster: &ClusterStatus| cluster.members.iter().any(|host| host.name == witness.name);
        status.clusters.into_iter().find(|cluster| has_witness(cluster) && cluster.leader != victim.name)
    })
    .await?;
    say!("{} took over within {:.1} s, in term {}.", successor.leader, began.elapsed().as_secs_f64(), successor.term);
    Ok(())
}
