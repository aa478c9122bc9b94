//! What every command that runs or calls a node needs: the key, the node's address, a runtime and signals.

use std::path::{Path, PathBuf};

use anyhow::Context;
use tokio::signal::unix::{Signal, SignalKind, signal};
use treecast::{Client, Error, Keys};

use crate::exit::BadInput;

/// How to reach a node.
#[derive(clap::Args)]
pub struct Access {
    /// The node to talk to, usually the one on this host
    #[arg(long, env = "TREECAST_NODE", value_name = "HOST:PORT", default_value = "127.0.0.1:7400")]
    node: String,
    /// The file with the group key
    #[arg(long, env = "TREECAST_KEY_FILE", value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Access {
    pub fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::new(&self.node, keys(self.key_file.as_deref())?))
    }
}

pub fn keys(file: Option<&Path>) -> anyhow::Result<Keys> {
    let missing = "no group key: give --key-file or set TREECAST_KEY_FILE; `treecast keygen` makes a key";
    Keys::from_file(file.ok_or_else(|| BadInput(missing.into()))?).map_err(|error| blame(error.into()))
}

/// Runs a command's asynchronous part on this thread.
pub fn block_on<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start")?;
    let result = runtime.block_on(command);
    // A read or a write of a pipe may never return.
    runtime.shutdown_background();
    result.map_err(blame)
}

fn blame(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Error::Invalid(_) | Error::WrongKey(_)) => BadInput(format!("{error:#}")).into(),
        _ => error,
    }
}

/// SIGINT and SIGTERM. Once this exists, they no longer end the process by themselves.
pub struct Interrupts([Signal; 2]);

impl Interrupts {
    pub fn catch() -> anyhow::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

/// The usual limit of 1,024 open files is below a node's limit on connections.
pub fn raise_file_limit() {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    if let Ok((soft, hard)) = getrlimit(RLIMIT_NOFILE) {
        // The old limit serves all but the largest groups.
        let _ = setrlimit(RLIMIT_NOFILE, hard.min(1 << 16).max(soft), hard);
    }
}
