//! Starts and watches processes. A failing test prints the end of every log.

use std::{
    cell::Cell,
    collections::BTreeMap,
    fs::{self, File},
    io::{BufRead, BufReader, Read, Write},
    path::PathBuf,
    process::{Child, Command, Stdio},
    thread,
    time::Duration,
};

use nix::{sys::signal::Signal, unistd::Pid};
use serde_json::Value;
use tempfile::TempDir;

pub use crate::support::{names, noise};
use crate::support::{trees, wait_within};

/// Far above what any step needs, even on a busy machine.
const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(what: &str, check: impl FnMut() -> Option<T>) -> T {
    wait_within(PATIENCE, Duration::from_millis(25), what, check)
}

#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    wait_for(what, || check().then_some(()));
}

/// Killed when dropped.
pub struct Process {
    pub child: Child,
    log: PathBuf,
}

impl Process {
    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub fn close_input(&mut self) {
        self.child.stdin = None;
    }

    /// What it has written to standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Waits for it to end, and gives its exit code and standard output.
    #[track_caller]
    pub fn end(&mut self) -> (Option<i32>, Vec<u8>) {
        let stdout = self.child.stdout.take();
        let reader = thread::spawn(|| {
            let mut bytes = Vec::new();
            stdout.map(|mut stdout| stdout.read_to_end(&mut bytes).unwrap());
            bytes
        });
        let status = wait_for(&format!("the process of {:?} to end", self.log), || self.child.try_wait().unwrap());
        (status.code(), reader.join().unwrap())
    }

    #[track_caller]
    pub fn succeeds(&mut self) -> Vec<u8> {
        let (code, output) = self.end();
        assert_eq!(code, Some(0), "{}", self.log());
        output
    }

    /// It must exit with this code, and end its log with one line that holds these words.
    #[track_caller]
    pub fn fails(&mut self, code: i32, words: &str) -> String {
        let ((found, output), log) = (self.end(), self.log());
        let last = log.lines().last().unwrap_or_default();
        assert!(found == Some(code) && last.starts_with("error: ") && last.contains(words), "{found:?}: {log}");
        String::from_utf8_lossy(&output).into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// `IP:PORT` of a node's gateway.
pub fn gateway_address(node: &Process) -> String {
    let find = |log: &str| Some(log.split_once("the gateway url=http://")?.1.split_once('/')?.0.to_owned());
    wait_for("the gateway's port", || find(&node.log()))
}

struct Node {
    address: String,
    flags: Vec<String>,
    process: Option<Process>,
}

/// Nodes that share a key and a folder, which is every process's working directory.
pub struct Group {
    nodes: BTreeMap<String, Node>,
    spawned: Cell<usize>,
    folder: TempDir,
}

impl Group {
    pub fn new() -> Self {
        Self::in_folder(TempDir::new().unwrap())
    }

    pub fn in_folder(folder: TempDir) -> Self {
        let group = Self { nodes: BTreeMap::new(), spawned: Cell::new(0), folder };
        group.write("key", group.keygen());
        group
    }

    /// A group of these hosts, once all have joined. A name's first letter is its zone.
    pub fn of(hosts: &[&str]) -> Self {
        let mut group = Self::new();
        hosts.iter().for_each(|host| group.add(host, &[]));
        group.settle();
        group
    }

    pub fn keygen(&self) -> String {
        String::from_utf8(self.spawn(&["keygen"]).succeeds()).unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path("new"), bytes).unwrap();
        fs::rename(self.path("new"), self.path(name)).unwrap();
    }

    /// Whether a file exists and holds just these bytes.
    pub fn holds(&self, name: &str, bytes: &[u8]) -> bool {
        fs::read(self.path(name)).is_ok_and(|found| found == bytes)
    }

    /// Runs the binary with the group's key.
    pub fn spawn(&self, arguments: &[&str]) -> Process {
        self.spawn_with(&[("TREECAST_KEY_FILE", "key")], arguments)
    }

    pub fn spawn_with(&self, environment: &[(&str, &str)], arguments: &[&str]) -> Process {
        let number = self.spawned.replace(self.spawned.get() + 1);
        let log = self.path(&format!("{number:04}-{}.log", arguments[0]));
        let mut command = Command::new(env!("CARGO_BIN_EXE_treecast"));
        command.args(arguments).current_dir(self.folder.path()).env_clear().env("TMPDIR", self.folder.path());
        command.envs(std::env::var("TREECAST_LOG_LEVEL").map(|level| ("TREECAST_LOG_LEVEL", level)));
        command.envs(environment.iter().copied()).stdin(Stdio::piped()).stdout(Stdio::piped());
        Process { child: command.stderr(File::create(&log).unwrap()).spawn().unwrap(), log }
    }

    /// Runs a client of one node.
    pub fn run(&self, host: &str, arguments: &[&str]) -> Process {
        self.spawn(&[arguments, &["--node", self.address(host)]].concat())
    }

    /// Starts a node that joins through every running one, unless its flags name a seed.
    pub fn add(&mut self, name: &str, flags: &[&str]) {
        let mut flags: Vec<_> = flags.iter().map(|flag| flag.to_string()).collect();
        let listen = flags.iter().position(|flag| flag == "--listen").and_then(|at| flags.drain(at..at + 2).nth(1));
        if !flags.contains(&"--join".into()) {
            flags.extend(self.alive().iter().flat_map(|host| ["--join".into(), self.address(host).into()]));
        }
        let address = listen.unwrap_or("127.0.0.1:0".into());
        self.nodes.insert(name.into(), Node { address, flags, process: None });
        self.start(name);
    }

    /// Starts a node again, at the same address and from the same data directory.
    pub fn start(&mut self, name: &str) {
        let (node, data, zone) = (&self.nodes[name], format!("{name}.data"), format!("test/{}", &name[..1]));
        let mut arguments = vec!["node", "--tethered", "--name", name, "--listen", &node.address, "--data-dir", &data];
        // Bandwidth probes on loopback would only take the processor from other tests.
        arguments.extend(["--zone", &zone, "--probe-budget", "0"]);
        arguments.extend(node.flags.iter().map(String::as_str));
        let mut process = self.spawn(&arguments);
        let node = self.nodes.get_mut(name).unwrap();
        if node.address.ends_with(":0") {
            let line = BufReader::new(process.child.stdout.take().unwrap()).lines().next();
            node.address = line.unwrap_or_else(|| panic!("{name} did not start: {}", process.log())).unwrap();
        }
        node.process = Some(process);
    }

    pub fn address(&self, host: &str) -> &str {
        &self.nodes[host].address
    }

    pub fn node(&self, host: &str) -> &Process {
        self.nodes[host].process.as_ref().unwrap()
    }

    /// Takes a node out of the group's count.
    pub fn take(&mut self, host: &str) -> Process {
        self.nodes.get_mut(host).unwrap().process.take().unwrap()
    }

    pub fn kill(&mut self, host: &str) {
        drop(self.take(host));
    }

    pub fn alive(&self) -> Vec<String> {
        self.nodes.iter().filter(|(_, node)| node.process.is_some()).map(|(name, _)| name.clone()).collect()
    }

    /// Null if the node cannot say.
    pub fn status(&self, host: &str) -> Value {
        serde_json::from_slice(&self.run(host, &["status", "--json"]).end().1).unwrap_or_default()
    }

    /// The cluster of a host, as that host sees it.
    pub fn cluster(&self, host: &str) -> Value {
        let mine = |cluster: &&Value| names(&cluster["members"]).contains(&host.into());
        wait_for("the host's cluster", || self.status(host)["clusters"].as_array()?.iter().find(mine).cloned())
    }

    /// Each host's parent in one tree of a stream, once that tree reaches this many hosts.
    pub fn parents(&self, source: &str, tree: usize, hosts: usize) -> BTreeMap<String, String> {
        wait_for("the tree", || {
            let parents = trees(&self.status(source)).into_iter().nth(tree)?;
            (parents.len() >= hosts).then_some(parents)
        })
    }

    /// Waits until the running hosts are in one cluster for each zone, each with a running leader and its supernodes.
    #[track_caller]
    pub fn settle(&self) {
        let alive = self.alive();
        let mut zones: Vec<_> = alive.iter().map(|host| &host[..1]).collect();
        zones.dedup();
        let running = |list: &Value| names(list).iter().filter(|host| alive.contains(host)).count();
        let sound = |cluster: &Value| {
            let hosts = cluster["hosts"].as_array().into_iter().flatten();
            let eligible = hosts.filter(|host| !host["address"].is_null() && host["suspect"] == false).count();
            alive.iter().any(|host| cluster["leader"] == **host)
                && (eligible < 3 || running(&cluster["supernodes"]) >= 3)
        };
        wait_until("the group to settle", || {
            self.status(&alive[0])["clusters"].as_array().is_some_and(|clusters| {
                let members: usize = clusters.iter().map(|cluster| running(&cluster["members"])).sum();
                members == alive.len() && clusters.len() == zones.len() && clusters.iter().all(sound)
            })
        });
    }

    /// Starts `recv STREAM --out HOST.out` on each host.
    pub fn receive(&self, stream: &str, hosts: &[impl AsRef<str>]) -> Vec<Process> {
        let start = |host: &str| self.run(host, &["recv", stream, "--out", &format!("{host}.out")]);
        hosts.iter().map(|host| start(host.as_ref())).collect()
    }

    /// Those receivers must succeed, with these bytes.
    #[track_caller]
    pub fn received(&self, receivers: Vec<Process>, hosts: &[impl AsRef<str>], bytes: &[u8]) {
        for (mut receiver, host) in receivers.into_iter().zip(hosts) {
            receiver.succeeds();
            assert!(self.holds(&format!("{}.out", host.as_ref()), bytes), "wrong bytes at {}", host.as_ref());
        }
    }

    /// The sizes of the outputs that are under way.
    pub fn partial_outputs(&self) -> Vec<u64> {
        let entries = fs::read_dir(self.folder.path()).unwrap().flatten();
        let partial = entries.filter(|entry| entry.path().extension().is_some_and(|kind| kind == "part"));
        partial.filter_map(|entry| Some(entry.metadata().ok()?.len())).collect()
    }

    /// Waits until this many receivers have written this many bytes.
    #[track_caller]
    pub fn wait_for_outputs(&self, receivers: usize, bytes: usize) {
        let far_enough = || self.partial_outputs().iter().filter(|&&size| size >= bytes as u64).count();
        wait_until("the receivers to be under way", || far_enough() >= receivers);
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if !thread::panicking() {
            return;
        }
        if let Some(host) = self.alive().first() {
            let mut status = self.run(host, &["status"]);
            eprintln!("{}", std::io::read_to_string(status.child.stdout.take().unwrap()).unwrap_or_default());
        }
        let mut logs: Vec<_> = fs::read_dir(self.folder.path()).unwrap().flatten().map(|entry| entry.path()).collect();
        logs.retain(|path| {
            path.extension().is_some_and(|kind| kind == "log") && !path.to_string_lossy().contains("status")
        });
        logs.sort();
        for log in logs {
            let text = fs::read_to_string(&log).unwrap_or_default();
            let lines: Vec<_> = text.lines().collect();
            eprintln!("--- {:?}\n{}", log.file_name().unwrap(), lines[lines.len().saturating_sub(20)..].join("\n"));
        }
    }
}
