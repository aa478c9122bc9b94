//! `treecast node`

mod hook;
mod journal;
mod lists;
mod paths;
mod settings;
mod subscriber;

use std::{
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use settings::{Settings, Subscription};
use subscriber::Subscriber;
use tokio::sync::watch;
use tracing::{info, warn};
use treecast::{Error, Node, Options};
use treecast_gateway::{Gateway, Origin};

use crate::{
    access::{self, Interrupts},
    commands::recv,
    exit::BadInput,
    http, terminal,
};

/// The pause between lookups of the name to advertise doubles from the first to the longest.
const FIRST_LOOKUP_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_LOOKUP_PAUSE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Args {
    /// A TOML file whose keys are the names of these flags, of at most 16 MiB
    #[arg(long, env = "TREECAST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// Exit at once when standard input closes, so that the node cannot outlive the program that started it.
    #[arg(long, hide = true)]
    tethered: bool,
}

pub fn run(mut args: Args) -> anyhow::Result<()> {
    args.settings.resolve_paths(Path::new(""))?;
    let from_file = args.config.as_deref().map(Settings::read).transpose()?;
    let settings = args.settings.or(from_file.unwrap_or_default());
    for Subscription { stream, out } in &settings.subscribe {
        treecast_proto::check_name(stream).map_err(|reason| BadInput(format!("bad subscription: {reason}")))?;
        recv::check_output(out, settings.replace_folder.unwrap_or(false))?;
    }
    let origins = settings.origins()?;
    let options = settings.options(access::keys(settings.key_file.as_deref())?);
    terminal::start_logs(settings.log_format.unwrap_or_default(), settings.log_level.unwrap_or_default());
    access::raise_file_limit();
    exit_on_panic();
    if args.tethered {
        std::thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            std::process::exit(1)
        });
    }
    // Before the node, so that a supervisor sees it as alive while it starts.
    let server = settings.http.map(http::Server::start).transpose()?;
    let gateway = settings.gateway.map(|address| bind_gateway(address, origins)).transpose()?;
    access::block_on(async {
        let mut interrupts = Interrupts::catch()?;
        let any_port = options.listen.port() == 0;
        let node = tokio::select! {
            node = start(options) => node?,
            () = interrupts.next() => return Ok(()),
        };
        if any_port {
            terminal::print(&format!("{}\n", node.address()))?;
        }
        let traffic = gateway.map(|gateway| gateway.start((&node).into())).transpose();
        let traffic = traffic.context("cannot start the gateway")?;
        if let Some(server) = server {
            server.show(node.clone(), traffic);
            if settings.http.is_some_and(|address| address.0.port() == 0) {
                terminal::print(&format!("{}\n", server.url))?;
            }
        }
        let stopping = watch::Sender::new(());
        for subscription in &settings.subscribe {
            let subscriber = Subscriber::new(node.client(), subscription.clone(), &settings);
            tokio::spawn(run_until(stopping.subscribe(), subscriber));
        }
        tokio::select! {
            result = node.stopped() => return Ok(result?),
            () = interrupts.next() => info!("handing over, then stopping"),
        }
        stopping.send_replace(());
        // A supervisor may signal both the process and its group, which is not the user insisting.
        let insist = async {
            let began = std::time::Instant::now();
            while began.elapsed().as_millis() < 200 {
                interrupts.next().await;
            }
        };
        tokio::select! {
            result = node.shutdown() => Ok(result?),
            () = insist => anyhow::bail!("interrupted before the hand-over was done"),
        }
    })
}

/// Waits out a failed lookup of the name to advertise, as when DNS is not up yet.
async fn start(options: Options) -> Result<Node, Error> {
    let mut pause = FIRST_LOOKUP_PAUSE;
    loop {
        match Node::start(options.clone()).await {
            Err(Error::Unreachable { address, reason }) => warn!("cannot advertise {address}: {reason}; still trying"),
            result => return result,
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LONGEST_LOOKUP_PAUSE);
    }
}

/// Halts a subscriber once the node begins to stop, so that it does not take the node's end for a fault. Its
/// connection stays open, and a sender sees a host that may come back.
async fn run_until(mut stopping: watch::Receiver<()>, subscriber: Subscriber) {
    let mut running = std::pin::pin!(subscriber.run());
    tokio::select! {
        biased;
        _ = stopping.changed() => std::future::pending().await,
        () = &mut running => {}
    }
}

fn bind_gateway(http::Address(address): http::Address, origins: Vec<Origin>) -> anyhow::Result<Gateway> {
    let listed = format!("{origins:?}");
    let gateway = Gateway::bind(address, origins).with_context(|| format!("cannot open the gateway on {address}"))?;
    info!(url = %http::url(gateway.address()?), origins = %listed, "serving the gateway");
    Ok(gateway)
}

/// A node that has lost one of its tasks would look alive to its group while doing no work.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !treecast_node::panic_is_expected() {
            report(panic);
            std::process::exit(1);
        }
    }));
}
