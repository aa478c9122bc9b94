//! What follows the demo while its dashboard is open: a live stream, and a leader's death at each press of Enter.

use std::{io, time::Duration};

use anyhow::Context;
use tokio::{sync::mpsc, time::MissedTickBehavior};
use treecast::{Client, ClusterStatus, SendOptions};

use super::group::Group;

const STREAM: &str = "camera";
/// One machine does the work of all the hosts, so they share this many Mbit/s and this many blocks a second.
const ALL_MBPS: f64 = 22.0;
const ALL_BLOCKS: f64 = 250.0;

/// Returns at once if there is no dashboard, and otherwise only on an error.
pub async fn play(group: &mut Group) -> anyhow::Result<()> {
    let Some((source, url)) = group.dashboard.clone() else { return Ok(()) };
    let (own, others): (Vec<_>, Vec<_>) = group.hosts.iter().partition(|host| host.name == source);
    let client = own.first().context("the dashboard's host is gone")?.client.clone();
    for host in others {
        tokio::spawn(watch(host.client.clone()));
    }
    say!("\n{source} now sends a live stream. See it at {url}\nEnter kills a leader, and Ctrl-C ends the demo.");
    tokio::try_join!(broadcast(&client, group.hosts.len() as f64), sabotage(group, &client)).map(drop)
}

async fn watch(client: Client) -> Result<(), treecast::Error> {
    let mut receiver = client.receive(STREAM, false).await?;
    loop {
        receiver.next().await?;
    }
}

async fn broadcast(client: &Client, hosts: f64) -> anyhow::Result<()> {
    let mut options = SendOptions::default();
    (options.live, options.rate_mbps) = (true, (ALL_MBPS / hosts).min(2.0));
    let period = Duration::from_secs_f64(hosts / ALL_BLOCKS).clamp(Duration::from_millis(50), Duration::from_secs(1));
    let block = vec![0; (options.rate_mbps * 125_000.0 * period.as_secs_f64()) as usize];
    let (mut sender, mut ticks) = (client.send(STREAM, options).await?, tokio::time::interval(period));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        sender.write(block.clone()).await?;
    }
}

async fn sabotage(group: &mut Group, client: &Client) -> anyhow::Result<()> {
    let (press, mut presses) = mpsc::channel(1);
    std::thread::spawn(move || io::stdin().lines().map_while(Result::ok).try_for_each(|_| press.blocking_send(())));
    while presses.recv().await.is_some() {
        let status = Group::wait_for(client, "the status", Some).await?;
        let running = |name: &&String| group.hosts.iter().any(|host| host.name == **name);
        let can_lose_its_leader = |cluster: &&ClusterStatus| {
            group.can_spare(&cluster.leader)
                && running(&&cluster.leader)
                && cluster.supernodes.iter().filter(running).count() >= 3
        };
        match status.clusters.iter().filter(can_lose_its_leader).max_by_key(|cluster| cluster.members.len()) {
            Some(cluster) => group.kill(&cluster.leader, &format!("the leader of {}", cluster.zone))?,
            None => say!("No cluster has enough supernodes just now to replace its leader."),
        }
    }
    Ok(())
}
