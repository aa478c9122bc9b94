//! A group of node processes on loopback.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use tempfile::TempDir;
use treecast::{Client, GroupStatus, Keys};

use crate::http;

const ZONES: [(&str, &str); 3] = [("us", "sea"), ("eu", "ams"), ("ap", "sin")];
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Host {
    pub name: String,
    pub client: Client,
    process: Child,
}

impl Drop for Host {
    fn drop(&mut self) {
        // These fail only if the process has ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The hosts come first, so that they end before their folder is deleted.
pub struct Group {
    pub hosts: Vec<Host>,
    /// The host that serves the dashboard, and its URL.
    pub dashboard: Option<(String, String)>,
    folder: TempDir,
}

impl Group {
    /// A zone gets at least three hosts, so that it has a supernode to take over.
    pub fn zones(hosts: usize) -> usize {
        (hosts / 3).clamp(1, ZONES.len())
    }

    pub async fn start(hosts: usize, http: Option<http::Address>) -> anyhow::Result<Self> {
        let folder = TempDir::with_prefix("treecast-demo-")
            .context("cannot make a temporary folder; set TMPDIR to one that can be written")?;
        let mut group = Self { hosts: Vec::new(), dashboard: None, folder };
        let (folder, key) = (group.folder.path().to_owned(), Keys::generate());
        fs::write(folder.join("key"), &key)?;
        let (keys, zones, mut seeds) = (Keys::parse(&key)?, Self::zones(hosts), Vec::<String>::new());
        for index in 0..hosts {
            let (region, site) = ZONES[index % zones];
            let name = format!("{site}-{}", index / zones);
            let mut command = Command::new(std::env::current_exe()?);
            // Loopback has no bandwidth worth measuring.
            command.args([
                "node",
                "--tethered",
                "--listen",
                "127.0.0.1:0",
                "--probe-budget",
                "0",
                "--log-level",
                "warn",
            ]);
            // So that one death shows both a repair and a takeover.
            command.arg("--leaders-relay");
            command.args(["--name", &name, "--zone", &format!("{region}/{site}")]);
            command.args(seeds.iter().flat_map(|seed| ["--join", seed]));
            let http = http.filter(|_| index + 1 == hosts).map(|address| address.0);
            command.args(http.map(|address| format!("--http={address}")));
            command.env_clear().env("TREECAST_KEY_FILE", folder.join("key")).env("TMPDIR", &folder);
            // In a process group of its own, a node does not see the terminal's Ctrl-C, which is the demo's to handle.
            std::os::unix::process::CommandExt::process_group(&mut command, 0);
            let log = folder.join(format!("{name}.log"));
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(File::create(&log)?);
            let mut process = command.spawn().with_context(|| format!("cannot start {name}"))?;
            let mut output = BufReader::new(process.stdout.take().context("a node has no output")?).lines();
            let Some(Ok(address)) = output.next() else {
                process.wait()?;
                bail!("{name} did not start: {}", fs::read_to_string(log)?.trim());
            };
            if let Some(http) = http {
                let url = match http.port() {
                    0 => output.next().context("the dashboard did not start")??,
                    _ => http::url(http),
                };
                group.dashboard = Some((name.clone(), url));
            }
            group.hosts.push(Host { name, client: Client::new(&address, keys.clone()), process });
            if seeds.len() < zones {
                seeds.push(address);
            }
            tokio::task::yield_now().await;
        }
        Ok(group)
    }

    /// Whether the demo may kill this host.
    pub fn can_spare(&self, name: &str) -> bool {
        self.dashboard.as_ref().is_none_or(|(host, _)| host != name)
    }

    /// Kills a host, and forgets it.
    pub fn kill(&mut self, name: &str, role: &str) -> std::io::Result<()> {
        self.hosts.retain(|host| host.name != name);
        say!("Killed {name}, {role}, with SIGKILL in mid-stream.");
        Ok(())
    }

    /// Asks a node for the status until `check` finds what it looks for.
    pub async fn wait_for<T>(
        client: &Client,
        what: &str,
        check: impl Fn(GroupStatus) -> Option<T>,
    ) -> anyhow::Result<T> {
        let began = Instant::now();
        while began.elapsed() < PATIENCE {
            if let Some(found) = client.status(false).await.ok().and_then(&check) {
                return Ok(found);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        bail!("gave up after {PATIENCE:?} of waiting for {what}")
    }
}
