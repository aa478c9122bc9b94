//! A group of real nodes on a shaped network, with no hint of where each is. A host's first letter is its site.

mod delay_line;
mod layout;
mod live;
mod net;
mod transfer;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    net::SocketAddr,
    path::PathBuf,
    process::{Command, Stdio},
    thread,
    time::Duration,
};

pub use delay_line::{Impairment, InFlight};
pub use layout::{Layout, without_slow_hosts};
pub use live::Live;
pub use net::{Family, Net, Process};
use nix::{sys::signal::Signal, unistd::Pid};
use serde_json::Value;
use tempfile::TempDir;
pub use transfer::Transfer;
use treecast_underlay::{Network, formats};

use crate::support::{names, trees, wait_within};

pub const TRIANGLE: &str = include_str!("../networks/triangle.csv");
pub const DETOUR: &str = include_str!("../networks/detour.csv");
pub const TWO_SITES: &str = include_str!("../networks/two-sites.csv");
pub const CONTINENTS: &str = include_str!("../networks/continents.csv");
pub const HOMES: &str = include_str!("../networks/homes.csv");
pub const OFFICES: &str = include_str!("../networks/offices.csv");

pub const BINARY: &str = env!("CARGO_BIN_EXE_treecast");
/// Far above what any step needs, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(90);

#[track_caller]
pub fn wait_for<T>(what: &str, every_ms: u64, check: impl FnMut() -> Option<T>) -> T {
    wait_within(PATIENCE, Duration::from_millis(every_ms), what, check)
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
        let lab = Self::launch(file, family, flags);
        lab.wait_for_sites(&lab.hosts[0], &lab.hosts);
        lab
    }

    /// Starts a node with these flags on every host, and waits until all are members, in whatever clusters. Where
    /// delays are real, a host on a long link need not share a cluster with its site.
    pub fn join(file: &str, flags: &[&str]) -> Self {
        let lab = Self::launch(file, Family::V4, flags);
        wait_for("every host to join", 300, || {
            let status = lab.status(&lab.hosts[0]);
            let clusters = status["clusters"].as_array()?;
            let members: BTreeSet<_> = clusters.iter().flat_map(|cluster| names(&cluster["members"])).collect();
            (members.len() == lab.hosts.len()).then_some(())
        });
        lab
    }

    /// Like [`Self::start`], on a network whose other hosts run no node.
    #[allow(dead_code, reason = "a benchmark uses it")]
    pub fn on_some_hosts(net: Net, hosts: Vec<String>, flags: &[&str]) -> Self {
        let lab = Self::launch_on(net, hosts, flags);
        lab.wait_for_sites(&lab.hosts[0], &lab.hosts);
        lab
    }

    fn launch(file: &str, family: Family, flags: &[&str]) -> Self {
        let net = Net::build(file, family);
        let hosts = net.hosts();
        Self::launch_on(net, hosts, flags)
    }

    fn launch_on(net: Net, hosts: Vec<String>, flags: &[&str]) -> Self {
        let mut lab = Self { hosts, nodes: BTreeMap::new(), net, folder: TempDir::new().unwrap() };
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
        lab
    }

    /// A file in the folder that all of the lab's commands run in.
    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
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
        trees(&self.status(&self.hosts[0])).into_iter().nth(tree).unwrap_or_default()
    }

    /// Sends a file to every other host, and gives the Mbit/s from the sender's start to the last whole copy.
    #[track_caller]
    pub fn send_file(&self, stream: &str, megabytes: usize, flags: &[&str]) -> f64 {
        let mut transfer = Transfer::of_file(self, stream, megabytes, flags);
        let finished = transfer.wait_for(&self.hosts[1..], PATIENCE);
        let seconds = finished.into_values().fold(0.0, f64::max);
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
