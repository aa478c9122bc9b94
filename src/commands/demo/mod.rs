//! `treecast demo`

macro_rules! say {
    ($($words:tt)*) => { crate::terminal::print(&(format!($($words)*) + "\n"))? };
}

mod encore;
mod group;

use std::{
    fs::File,
    io::{self, Read},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use bytesize::ByteSize;
use group::Group;
use tokio::{sync::watch, task::JoinSet};
use treecast::{Client, Event, GroupStatus, Receiver, SendOptions, Sender};

use crate::{
    access::{self, Interrupts},
    commands::status::draw_stream,
    exit::BadInput,
    http,
    terminal::count,
};

const STREAM: &str = "demo";
/// The stream is spread over this long, so that there is a middle to kill the leader in.
const SPAN: Duration = Duration::from_secs(4);
/// A zone of up to this many hosts ends up as one cluster.
const SMALL_ZONE: usize = 16;
/// With more receivers than this, the tree is not drawn and not every right checksum is listed.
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
    say!("Starting {hosts} nodes in {} on loopback.", count(Group::zones(hosts), "zone"));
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

    let doomed = status.clusters.iter().filter(|cluster| group.can_spare(&cluster.leader));
    let doomed = doomed.max_by_key(|cluster| (cluster.supernodes.len(), &cluster.zone));
    let victim = doomed.context("no leader can be spared")?.leader.clone();
    let mut others = group.hosts.iter().filter(|host| host.name != victim);
    let source = others.next().context("no host is left to send")?;
    let (client, mut receivers) = (source.client.clone(), JoinSet::new());
    for host in others {
        let (name, client) = (host.name.clone(), host.client.clone());
        receivers.spawn(async move { (name, async { checksum(client.receive(STREAM, false).await?).await }.await) });
    }
    let size = ByteSize(payload.size).display().si();
    say!("\n{} sends {size} to {}.", source.name, count(receivers.len(), "receiver"));
    let mut options = SendOptions::default();
    options.size = Some(payload.size);
    let mut sender = client.send(STREAM, options).await?;
    let subscribed = tokio::time::timeout(Duration::from_secs(60), sender.wait_for_receivers(receivers.len()));
    subscribed.await.context("the receivers did not all subscribe")??;

    let (killed, was_killed) = watch::channel(false);
    let (sent, ()) =
        tokio::try_join!(feed(&mut sender, payload, was_killed), sabotage(&mut group, &client, &victim, killed))?;

    say!("\nBLAKE3 checksums:\n  {:8}  {sent}", "sent");
    let mut results = receivers.join_all().await;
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
    say!("\nEvery receiver has the same bytes. The demo took {:.1} s.", began.elapsed().as_secs_f64());
    Ok(group)
}

/// Sends the payload, and holds back its second half until the leader is dead.
async fn feed(
    sender: &mut Sender,
    mut payload: Payload,
    mut was_killed: watch::Receiver<bool>,
) -> anyhow::Result<blake3::Hash> {
    let (began, mut hasher) = (tokio::time::Instant::now(), blake3::Hasher::new());
    loop {
        let mut block = Vec::new();
        payload.reader.by_ref().take(sender.block_bytes() as u64).read_to_end(&mut block).context("cannot read")?;
        let share = (hasher.count() as f64 / payload.size.max(1) as f64).min(1.0);
        if share >= 0.5 || block.is_empty() {
            was_killed.wait_for(|&killed| killed).await?;
        }
        if block.is_empty() {
            sender.finish().await?;
            return Ok(hasher.finalize());
        } else if began.elapsed() < SPAN {
            tokio::time::sleep_until(began + SPAN.mul_f64(share)).await;
        }
        hasher.update(&block);
        sender.write(block).await?;
    }
}

/// Shows the tree, kills the leader, and shows who takes over.
async fn sabotage(group: &mut Group, client: &Client, victim: &str, killed: watch::Sender<bool>) -> anyhow::Result<()> {
    tokio::time::sleep(SPAN / 3).await;
    let receivers = group.hosts.len() - 2;
    let whole_tree = |status: GroupStatus| {
        let stream = status.streams.into_iter().find(|stream| stream.name == STREAM)?;
        let cluster = status.clusters.into_iter().find(|cluster| cluster.members.iter().any(|m| m.name == victim))?;
        (stream.trees.first()?.edges.len() >= receivers).then_some((stream, cluster))
    };
    let (stream, cluster) = Group::wait_for(client, "the tree", whole_tree).await?;
    match receivers {
        ..=MAX_LISTED => say!("\n{}", draw_stream(&stream)),
        _ => say!("The tree reaches all of them.\n"),
    }

    group.kill(victim, &cluster.zone)?;
    let began = Instant::now();
    killed.send_replace(true);
    let witness = &cluster.members.iter().find(|host| host.name != victim).context("the leader was alone")?.name;
    let successor = Group::wait_for(client, "a new leader", |status| {
        let has_witness = |cluster: &treecast::ClusterStatus| cluster.members.iter().any(|host| host.name == *witness);
        status.clusters.into_iter().find(|cluster| has_witness(cluster) && cluster.leader != victim)
    })
    .await?;
    say!("{} took over within {:.1} s, in term {}.", successor.leader, began.elapsed().as_secs_f64(), successor.term);
    Ok(())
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
