//! `treecast node`

mod hook;
mod journal;
mod settings;
mod subscriber;

use std::{io, path::PathBuf};

use anyhow::Context;
use settings::{Settings, Subscription};
use subscriber::Subscriber;
use tracing::info;
use treecast::Node;
use treecast_gateway::{Gateway, Origin};

use crate::{
    access::{self, Interrupts},
    commands::recv,
    exit::BadInput,
    http, terminal,
};

#[derive(clap::Args)]
pub struct Args {
    /// A TOML file whose keys are the names of these flags
    #[arg(long, env = "TREECAST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// Exit at once when standard input closes, so that the node cannot outlive the program that started it.
    #[arg(long, hide = true)]
    tethered: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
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
            node = Node::start(options) => node?,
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
        for subscription in &settings.subscribe {
            tokio::spawn(Subscriber::new(node.client(), subscription.clone(), &settings).run());
        }
        tokio::select! {
            result = node.stopped() => return Ok(result?),
            () = interrupts.next() => info!("handing over, then stopping"),
        }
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
