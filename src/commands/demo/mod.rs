//! `treecast demo`

macro_rules! say {
    ($($words:tt)*) => { crate::terminal::print(&(format!($($words)*) + "\n"))? };
}

mod encore;
mod group;
mod sabotage;

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use bytesize::ByteSize;
use group::Group;
use tokio::sync::watch;
use treecast::{Event, Receiver, SendOptions, Sender};
use treecast_content::Cutter;

use crate::{
    access::{self, Interrupts},
    exit::BadInput,
    http,
    terminal::count,
};

const STREAM: &str = "demo";
/// The file's first half is spread over this long, so that it is flowing when a host is killed.
const FIRST_HALF: Duration = Duration::from_secs(8);
/// A zone of up to this many hosts ends up as one cluster.
const SMALL_ZONE: usize = 16;
/// With more receivers than this, the edges are not drawn and not every right checksum is listed.
const MAX_LISTED: usize = 24;

#[derive(clap::Args)]
pub struct Args {
    /// The file to send [default: generated data]
    file: Option<PathBuf>,
    /// How many nodes to start
    #[arg(long, value_name = "N", default_value_t = 12, value_parser = clap::value_parser!(u16).range(3..=1000))]
    hosts: u16,
    /// Serve the dashboard, and keep the group streaming until Ctrl-C. A bare port is on 127.0.0.1
    #[arg(long, value_name = "[IP:]PORT")]
    http: Option<http::Address>,
}

struct Payload {
    reader: Box<dyn Read>,
    size: u64,
}

impl Payload {
    fn new(file: Option<&PathBuf>, hosts: u64) -> Result<Self, BadInput> {
        let Some(path) = file else {
            // One machine does the work of all the hosts.
            let size = (120 / hosts).clamp(1, 8) * 1_000_000;
            return Ok(Self { reader: Box::new(blake3::Hasher::new().finalize_xof().take(size)), size });
        };
        let open = || match std::fs::metadata(path)? {
            found if found.is_file() => Ok(Self { reader: Box::new(File::open(path)?), size: found.len() }),
            _ => Err(io::Error::other("it is not a regular file")),
        };
        open().map_err(|error| BadInput(format!("cannot read {}: {error}", path.display())))
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let payload = Payload::new(args.file.as_ref(), args.hosts.into())?;
    access::raise_file_limit();
    access::block_on(async {
        let mut interrupts = Interrupts::catch()?;
        let mut group = tokio::select! {
            group = show(args.hosts.into(), args.http, payload) => group?,
            () = interrupts.next() => bail!("interrupted"),
        };
        tokio::select! {
            result = encore::play(&mut group) => result,
            () = interrupts.next() => Ok(()),
        }
    })
}

async fn show(hosts: usize, http: Option<http::Address>, payload: Payload) -> anyhow::Result<Group> {
    let began = Instant::now();
    say!("Starting {hosts} nodes in {} on loopback, with --leaders-relay.", count(Group::zones(hosts), "zone"));
    let mut group = Group::start(hosts, http).await?;
    if let Some((_, url)) = &group.dashboard {
        say!("The dashboard is at {url}");
    }
    let status = Group::wait_for(&group.hosts[0].client, "every node to join", |status| {
        let members: usize = status.clusters.iter().map(|cluster| cluster.members.len()).sum();
        let guarded = status.clusters.iter().all(|cluster| cluster.members.len() < 3 || cluster.supernodes.len() >= 3);
        // Hosts that start at the same moment may each found a cluster, and those soon merge.
        let merging = status.clusters.iter().any(|small| {
            let zone = status.clusters.iter().filter(|cluster| cluster.zone == small.zone);
            small.members.len() < 3 && zone.map(|cluster| cluster.members.len()).sum::<usize>() <= SMALL_ZONE
        });
        (members == hosts && guarded && !merging).then_some(status)
    })
    .await?;
    say!("In {:.1} s they formed {}:", began.elapsed().as_secs_f64(), count(status.clusters.len(), "cluster"));
    for cluster in &status.clusters {
        let (size, supernodes) = (count(cluster.members.len(), "host"), cluster.supernodes.join(" "));
        say!("  {}  {size}, leader {}, supernodes {supernodes}", cluster.zone, cluster.leader);
    }

    // The source is never killed, so it should not be one of the leaders.
    let leads = |name: &String| status.clusters.iter().any(|cluster| cluster.leader == *name);
    let source = group.hosts.iter().find(|host| !leads(&host.name)).context("no host is left to send")?;
    let (client, mut receivers) = (source.client.clone(), BTreeMap::new());
    for host in group.hosts.iter().filter(|host| host.name != source.name) {
        let client = host.client.clone();
        let receive = async move { checksum(client.receive(STREAM, false).await?).await };
        receivers.insert(host.name.clone(), tokio::spawn(receive));
    }
    let size = ByteSize(payload.size).display().si();
    say!("\n{} sends {size} to {}.", source.name, count(receivers.len(), "receiver"));
    let mut options = SendOptions::default();
    options.size = Some(payload.size);
    let mut sender = client.send(STREAM, options).await?;
    let subscribed = tokio::time::timeout(Duration::from_secs(60), sender.wait_for_receivers(receivers.len()));
    subscribed.await.context("the receivers did not all subscribe")??;

    let (killed, was_killed) = watch::channel(false);
    let (sent, victim) =
        tokio::try_join!(feed(&mut sender, payload, was_killed), sabotage::strike(&mut group, &client, killed))?;
    receivers.remove(&victim).inspect(|receiver| receiver.abort());
    // The sender waits a while for the dead receiver to come back, which the demo need not sit through.
    tokio::spawn(async move { sender.finished().await });

    let mut results = Vec::new();
    for (name, receiver) in receivers {
        results.push((name, receiver.await?));
    }
    say!("\nBLAKE3 checksums:\n  {:8}  {sent}", "sent");
    results.sort_by_key(|(name, _)| (name[..3].to_owned(), name.len(), name.clone()));
    let mut wrong = 0;
    for (index, (name, result)) in results.iter().enumerate() {
        wrong += usize::from(result.as_ref().ok() != Some(&sent));
        match result {
            Ok(hash) if *hash == sent && index >= MAX_LISTED => {}
            Ok(hash) => say!("  {name:8}  {hash}  {}", if *hash == sent { "ok" } else { "DIFFERS" }),
            Err(error) => say!("  {name:8}  FAILED: {error}"),
        }
    }
    if wrong > 0 {
        bail!("{wrong} of {} did not get the right bytes", count(results.len(), "receiver"));
    }
    if results.len() > MAX_LISTED {
        say!("  and {} more, all ok", results.len() - MAX_LISTED);
    }
    say!("\nEvery surviving receiver has the same bytes. The demo took {:.1} s.", began.elapsed().as_secs_f64());
    Ok(group)
}

/// Sends the payload, cut by its content as `send` does: slowly until a host is dead, and at most half of it before.
async fn feed(
    sender: &mut Sender,
    mut payload: Payload,
    mut was_killed: watch::Receiver<bool>,
) -> anyhow::Result<blake3::Hash> {
    let (began, mut hasher, mut cutter) = (tokio::time::Instant::now(), blake3::Hasher::new(), Cutter::default());
    let mut ended = false;
    while !ended {
        ended = cutter.read(&mut payload.reader).context("cannot read")?.is_empty();
        while let Some(block) = if ended { cutter.next_block_now() } else { cutter.next_block() } {
            let halves = 2.0 * hasher.count() as f64 / payload.size.max(1) as f64;
            tokio::select! {
                killed = was_killed.wait_for(|&killed| killed) => drop(killed?),
                () = tokio::time::sleep_until(began + FIRST_HALF.mul_f64(halves.min(1.0))), if halves < 1.0 => {}
            }
            hasher.update(&block);
            sender.write(block).await?;
        }
    }
    was_killed.wait_for(|&killed| killed).await?;
    sender.close().await?;
    Ok(hasher.finalize())
}

async fn checksum(mut receiver: Receiver) -> Result<blake3::Hash, treecast::Error> {
    let mut hasher = blake3::Hasher::new();
    loop {
        if let Event::Block(block) = receiver.next().await? {
            hasher.update(&block.data);
            if block.last {
                receiver.finish(Ok(())).await;
                return Ok(hasher.finalize());
            }
        }
    }
}
