//! `treecast publish`, `rollback` and `delete`

mod wait;

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use bytesize::ByteSize;
use serde_json::json;
use tokio::sync::watch;
use treecast::{Client, Error, HostVersion, PublishOptions, PublisherKey, Version};

use crate::{
    access::{self, Access, Interrupts},
    commands::versions,
    exit::BadInput,
    terminal::{self, LogFormat, LogLevel, plain},
    timeout::Timeout,
};

#[derive(clap::Args)]
pub struct Args {
    /// The name that receivers ask for
    name: String,
    /// A file or a folder
    path: PathBuf,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct RollbackArgs {
    name: String,
    /// The version whose content becomes the next version
    #[arg(id = "number", value_name = "VERSION")]
    version: u64,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct DeleteArgs {
    name: String,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    access: Access,
}

#[derive(clap::Args)]
struct Common {
    /// Also wait until this many hosts have the version in place, and their hooks have ended well
    #[arg(long, value_name = "N", default_value_t = 0)]
    wait: usize,
    /// Sign the version with a key from `treecast keygen --publisher`
    #[arg(long, value_name = "FILE", env = "TREECAST_SIGN")]
    sign: Option<PathBuf>,
    #[command(flatten)]
    timeout: Timeout,
    /// Print the version as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: Access,
}

pub fn run(Args { name, path, common }: Args) -> anyhow::Result<()> {
    common.run(async |client, options| client.publish(&name, &path, options).await)
}

pub fn rollback(RollbackArgs { name, version, common }: RollbackArgs) -> anyhow::Result<()> {
    common.run(async |client, options| client.rollback(&name, version, options).await)
}

pub fn delete(DeleteArgs { name, timeout, access }: DeleteArgs) -> anyhow::Result<()> {
    let client = access.client()?;
    access::block_on(async {
        tokio::select! {
            deleted = client.delete(&name) => Ok(deleted?),
            error = timeout.passed("the deletion was durable") => Err(error),
        }
    })
}

impl Common {
    fn run(&self, publish: impl AsyncFnOnce(&Client, &PublishOptions) -> Result<Version, Error>) -> anyhow::Result<()> {
        let client = self.access.client()?;
        let mut options = PublishOptions::default();
        let key = self.sign.as_ref().map(PublisherKey::from_file).transpose();
        options.key = key.map_err(|error| BadInput(error.to_string()))?;
        let (progress, read_bytes) = watch::channel(0);
        options.progress = Some(progress);
        terminal::start_logs(LogFormat::Text, LogLevel::Warn);
        access::block_on(async {
            let mut interrupts = Interrupts::catch()?;
            let mut stop = std::pin::pin!(async {
                tokio::select! {
                    () = interrupts.next() => anyhow!("interrupted"),
                    error = self.timeout.passed("it was done") => error,
                }
            });
            let version = tokio::select! {
                version = publish(&client, &options) => version?,
                () = show_progress(read_bytes) => unreachable!("the options keep the channel open"),
                error = &mut stop => bail!("{error}; the version may still become durable, as `treecast versions` shows"),
            };
            if !self.json {
                terminal::print(&describe(&version))?;
            }
            let mut hosts = Vec::new();
            let waited = tokio::select! {
                waited = wait::for_hosts(&client, &version, self.wait, &mut hosts) => waited,
                error = &mut stop => Err(error),
            };
            self.print_hosts(&version, &hosts)?;
            let done = wait::count_done(&version, &hosts);
            waited.with_context(|| {
                format!("version {} is durable, but in place on only {done} of {} hosts", version.number, self.wait)
            })
        })
    }

    fn print_hosts(&self, version: &Version, hosts: &[HostVersion]) -> anyhow::Result<()> {
        if !self.json {
            return Ok(terminal::print(&versions::draw_hosts(hosts))?);
        }
        let mut json = json!(version);
        json.as_object_mut().expect("a version is an object").remove("keepers");
        if self.wait > 0 {
            json["hosts"] = json!(hosts);
        }
        Ok(terminal::print(&format!("{json:#}\n"))?)
    }
}

async fn show_progress(mut read_bytes: watch::Receiver<u64>) {
    let bar = terminal::progress(None);
    bar.set_message("reading, and then copying to other hosts");
    bar.enable_steady_tick(std::time::Duration::from_millis(250));
    while read_bytes.changed().await.is_ok() {
        bar.set_position(*read_bytes.borrow_and_update());
    }
}

fn describe(version: &Version) -> String {
    let size = ByteSize(version.checksum.size).display().si();
    let origin = version.rollback_of.map(|number| format!(", the content of version {number}")).unwrap_or_default();
    format!("published {}@{} ({size}{origin})\n", plain(&version.name), version.number)
}
