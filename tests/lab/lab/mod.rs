//! A group of real nodes on a shaped network, with no hint of where each is. A host's first letter is its site.

mod live;
mod net;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    net::SocketAddr,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

pub use live::Live;
pub use net::{Family, Net, Process};
use nix::{sys::signal::Signal, unistd::Pid};
use serde_json::Value;
use tempfile::TempDir;
use treecast_underlay::{Network, formats};

pub const TRIANGLE: &str = include_str!("../networks/triangle.csv");
pub const DETOUR: &str = include_str!("../networks/detour.csv");
pub const TWO_SITES: &str = include_str!("../networks/two-sites.csv");

const BINARY: &str = env!("CARGO_BIN_EXE_treecast");
/// Far above what any step needs, even on a busy machine.
const PATIENCE: Duration = Duration::from_secs(90);

#[track_caller]
pub fn wait_for<T>(what: &str, every_ms: u64, mut check: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(every_ms));
    }
}

pub struct Lab {
    /// In the file's order. The first is the seed, and the source of every stream.
    pub hosts: Vec<String>,
    nodes: BTreeMap<String, Process>,
    pub net: Net,
    folder: TempDir,
}

impl Lab {
    /// Starts a node with these flags on every host, and waits until each site is one cluster.
    pub fn start(file: &str, family: Family, flags: &[&str]) -> Self {
        let net = Net::build(file, family);
        let mut lab = Self { hosts: net.hosts(), nodes: BTreeMap::new(), net, folder: TempDir::new().unwrap() };
        fs::write(lab.folder.path().join("key"), Command::new(BINARY).arg("keygen").output().unwrap().stdout).unwrap();
        let seed = lab.address(&lab.hosts[0]);
        for host in lab.hosts.clone() {
            let (address, data) = (lab.address(&host), format!("{host}.data"));
            let mut node = lab.command(&host, &["node", "--tethered", "--name", &host, "--data-dir", &data]);
            node.args(["--listen", &address]).args(flags);
            if address != seed {
                node.args(["--join", &seed]);
            }
            lab.nodes.insert(host, Process(node.spawn().unwrap()));
        }
        lab.wait_for_sites(&lab.hosts[0], &lab.hosts);
        lab
    }

    fn address(&self, host: &str) -> String {
        SocketAddr::new(self.net.address(host), treecast::DEFAULT_PORT).to_string()
    }

    fn command(&self, host: &str, arguments: &[&str]) -> Command {
        let mut command = self.net.command(host, BINARY);
        command.args(arguments).current_dir(self.folder.path());
        command.env("TREECAST_KEY_FILE", "key").env("TREECAST_NODE", self.address(host));
        let log = File::create(self.folder.path().join(format!("{host}-{}.log", arguments[0]))).unwrap();
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log);
        command
    }

    fn spawn(&self, host: &str, arguments: &[&str]) -> Process {
        Process(self.command(host, arguments).spawn().unwrap())
    }

    fn output(&self, host: &str, arguments: &[&str]) -> Vec<u8> {
        self.command(host, arguments).output().unwrap().stdout
    }

    /// What a host's node has logged.
    pub fn log(&self, host: &str) -> String {
        fs::read_to_string(self.folder.path().join(format!("{host}-node.log"))).unwrap()
    }

    /// The process id of a host's node.
    pub fn process(&self, host: &str) -> u32 {
        self.nodes[host].0.id()
    }

    pub fn signal(&self, host: &str, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.process(host) as i32), signal).unwrap();
    }

    /// Null if the node cannot say.
    pub fn status(&self, host: &str) -> Value {
        serde_json::from_slice(&self.output(host, &["status", "--json"])).unwrap_or_default()
    }

    /// Waits until a host sees just these hosts, in one cluster for each site.
    #[track_caller]
    pub fn wait_for_sites(&self, viewer: &str, hosts: &[String]) {
        let site = |host: &String| hosts.iter().filter(|other| other[..1] == host[..1]).cloned().collect();
        let sites: BTreeSet<BTreeSet<String>> = hosts.iter().map(site).collect();
        wait_for("one cluster for each site", 300, || {
            let status = self.status(viewer);
            let members = |cluster: &Value| serde_json::from_value(cluster["members"].clone()).ok();
            let clusters: Vec<_> = status["clusters"].as_array()?.iter().map(members).collect::<Option<_>>()?;
            (clusters.len() == sites.len() && BTreeSet::from_iter(clusters) == sites).then_some(())
        });
    }

    /// The exported network, once it has a path for every pair and every link on them is timed.
    #[track_caller]
    pub fn surveyed(&self) -> Network {
        wait_for("every link to be timed", 500, || {
            let network = formats::read(&self.output(&self.hosts[0], &["status", "--network"])).ok()?.network;
            let timed = |&hop| network.mbps(hop).is_some() || network.name(network.ends(hop).1).starts_with("before ");
            let (paths, hosts) = (network.paths()?, self.hosts.len());
            (paths.len() == hosts * (hosts - 1) && paths.values().flatten().all(timed)).then_some(network)
        })
    }

    /// Each host's parent in one tree of the stream.
    pub fn parents(&self, tree: usize) -> BTreeMap<String, String> {
        let parents = self.status(&self.hosts[0])["streams"][0]["trees"][tree]["parents"].clone();
        serde_json::from_value(parents).unwrap_or_default()
    }

    /// Sends a file to every other host, and gives the Mbit/s from the sender's start to the last whole copy.
    #[track_caller]
    pub fn send_file(&self, stream: &str, megabytes: usize, flags: &[&str]) -> f64 {
        let mut bytes = vec![0; megabytes * 1_000_000];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        fs::write(self.folder.path().join(stream), &bytes).unwrap();
        let copy = |host: &str| format!("{host}.{stream}");
        let receive = |host: &String| self.spawn(host, &["recv", stream, "--out", &copy(host)]);
        let mut receivers: Vec<_> = self.hosts[1..].iter().map(receive).collect();
        let (began, wait) = (Instant::now(), receivers.len().to_string());
        let _sender = self.spawn(&self.hosts[0], &[&["send", stream, stream, "--wait", &wait], flags].concat());
        for receiver in &mut receivers {
            assert!(wait_for("the file", 20, || receiver.0.try_wait().unwrap()).success());
        }
        let seconds = began.elapsed().as_secs_f64();
        for host in &self.hosts[1..] {
            assert!(fs::read(self.folder.path().join(copy(host))).unwrap() == bytes, "wrong bytes at {host}");
        }
        megabytes as f64 * 8.0 / seconds
    }

    /// On the triangle: narrows a link of the stream's tree to a tenth, and gives the host behind it and its parent.
    pub fn cut_the_tree(&self) -> (String, String) {
        let edge = || self.parents(0).into_iter().find(|(_, parent)| *parent == self.hosts[0]);
        let (child, parent) = wait_for("the tree", 300, edge);
        let (from, to, network) = (format!("r{}", &parent[..1]), format!("r{}", &child[..1]), &self.net.network);
        let hop = network.hop(network.node(&from).unwrap(), network.node(&to).unwrap()).unwrap();
        self.net.shape(&from, &to, network.mbps(hop).unwrap() / 10.0);
        (child, parent)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", String::from_utf8_lossy(&self.output(&self.hosts[0], &["status"])));
            for host in self.nodes.keys() {
                let log = self.log(host);
                let lines: Vec<_> = log.lines().collect();
                eprintln!("--- {host}\n{}", lines[lines.len().saturating_sub(15)..].join("\n"));
            }
        }
    }
}
