//! A network file as namespaces, joined by veth pairs or delay lines, and shaped by tbf.
//!
//! A namespace has no name, and is held by a process that waits for its input to close. So the kernel removes
//! everything once this process ends, in whatever way, and labs can run side by side.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{Read, Write},
    net::IpAddr,
    process::{Child, Command, Stdio},
    thread,
};

use nix::sched::{CloneFlags, setns};
use treecast_underlay::{Hop, Network, Routes};

use super::{
    delay_line::{self, DelayLine, Impairment},
    layout::Layout,
};

const SETTINGS: &str = "sysctl -qew net.ipv4.ip_forward=1 net.ipv4.icmp_errors_use_inbound_ifaddr=1 \
    net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0 \
    net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0 && ip link set lo up";

/// How many packets a TUN device holds for its delay line. At the labs' rates that is seconds, so a thread that waits
/// for a core loses none.
const TUN_QUEUE_PACKETS: usize = 10_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Family {
    V4,
    V6,
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Net {
    pub network: Network,
    pub slow_hosts: Vec<String>,
    family: Family,
    delay_lines: Vec<DelayLine>,
    /// By node.
    holders: Vec<Process>,
}

impl Net {
    /// Builds a lab's file, as [`Layout`] reads it. Each host must have one link.
    pub fn build(file: &str, family: Family) -> Self {
        let Layout { network, impairments, slow_hosts } = Layout::parse(file);
        let holders = (0..network.node_count()).map(|_| namespace()).collect();
        let mut net = Self { network, slow_hosts, family, delay_lines: Vec::new(), holders };
        for link in 0..net.network.links().len() {
            match impairments.get(&link) {
                Some(&impairment) => net.add_delay_line(link, impairment),
                None => net.add_veth_pair(link),
            }
        }
        let mut scripts = vec![String::new(); net.holders.len()];
        net.script_devices(&mut scripts);
        net.script_routes(&mut scripts);
        scripts.iter().enumerate().for_each(|(node, script)| net.shell(node, script));
        net
    }

    fn add_veth_pair(&self, link: usize) {
        let (near, far) = self.network.ends(Hop::new(link, false));
        let peer = self.holders[far].0.id();
        self.shell(near, &format!("ip link add l{link} type veth peer name l{link} netns {peer}"));
    }

    fn add_delay_line(&mut self, link: usize, impairment: Impairment) {
        let (near, far) = self.network.ends(Hop::new(link, false));
        let name = format!("l{link}");
        let ends = [near, far].map(|node| {
            let device = self.within(self.network.name(node), || delay_line::device(&name));
            self.shell(node, &format!("ip link set {name} txqueuelen {TUN_QUEUE_PACKETS} up"));
            device
        });
        self.delay_lines.push(DelayLine::start(ends, impairment, link as u64));
    }

    /// Adds to each node's script the commands that give its devices their addresses and rates.
    fn script_devices(&self, scripts: &mut [String]) {
        let prefix = if self.family == Family::V4 { 30 } else { 64 };
        for link in 0..self.network.links().len() {
            for hop in [Hop::new(link, false), Hop::new(link, true)] {
                let address = self.far_end(hop.reversed());
                let script = &mut scripts[self.network.ends(hop).0];
                *script += &format!("ip address add {address}/{prefix} dev l{link}; ip link set l{link} up\n");
                script.extend(self.network.mbps(hop).map(|mbps| shaping(hop, mbps)));
            }
        }
    }

    /// Adds to each node's script its routes to the hosts.
    fn script_routes(&self, scripts: &mut [String]) {
        // Most distributions default to CUBIC. A machine that defaults to BBR would hide what loss costs.
        let options = if self.delay_lines.is_empty() { "" } else { "congctl cubic" };
        for ((node, host), hop) in self.next_hops() {
            let to = self.address(self.network.host_name(host));
            let via = self.far_end(hop);
            if to != via {
                scripts[node] += &format!("ip route add {to} via {via} {options}\n");
            }
        }
    }

    fn next_hops(&self) -> BTreeMap<(usize, usize), Hop> {
        let (routes, hosts, mut next) = (Routes::new(&self.network), self.network.hosts().len(), BTreeMap::new());
        for (from, to) in (0..hosts).flat_map(|from| (0..hosts).map(move |to| (from, to))) {
            for hop in routes.quickest(from, to).expect("the hosts are connected") {
                let (near, far) = self.network.ends(hop);
                next.entry((near, to)).or_insert(hop);
                // A router's ICMP errors need a way back.
                next.entry((far, from)).or_insert(hop.reversed());
            }
        }
        next
    }

    fn far_end(&self, hop: Hop) -> IpAddr {
        let (link, end) = (hop.link() as u16, 2 - u8::from(hop.is_back()));
        match self.family {
            Family::V4 => [10, (link >> 8) as u8, link as u8, end].into(),
            Family::V6 => [0xfd00, link, 0, 0, 0, 0, 0, u16::from(end)].into(),
        }
    }

    /// In the file's order.
    pub fn hosts(&self) -> Vec<String> {
        (0..self.network.hosts().len()).map(|host| self.network.host_name(host).to_owned()).collect()
    }

    pub fn address(&self, host: &str) -> IpAddr {
        self.far_end(self.downlink(host))
    }

    /// From a host's router to the host.
    fn downlink(&self, host: &str) -> Hop {
        let node = self.node(host);
        (0..self.holders.len()).find_map(|router| self.network.hop(router, node)).unwrap()
    }

    fn router_of(&self, host: &str) -> &str {
        let (router, _) = self.network.ends(self.downlink(host));
        self.network.name(router)
    }

    fn node(&self, name: &str) -> usize {
        self.network.node(name).unwrap_or_else(|| panic!("the network has no {name}"))
    }

    /// A program on a host or a router. It dies with the thread that starts it.
    pub fn command(&self, name: &str, program: &str) -> Command {
        let (mut command, holder) = (Command::new("nsenter"), self.holders[self.node(name)].0.id().to_string());
        command.args(["--net", "--target", &holder, "setpriv", "--pdeathsig", "KILL", program]);
        command
    }

    /// Runs `action` on a host. The sockets that it makes stay there.
    pub fn within<T: Send>(&self, name: &str, action: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/proc/{}/ns/net", self.holders[self.node(name)].0.id())).unwrap();
        let visit = || setns(namespace, CloneFlags::CLONE_NEWNET).map(|()| action()).unwrap();
        thread::scope(|scope| scope.spawn(visit).join().unwrap())
    }

    fn shell(&self, node: usize, script: &str) {
        let output = self.command(self.network.name(node), "sh").args(["-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// Sets the rate of one direction of a link.
    pub fn shape(&self, from: &str, to: &str, mbps: f64) {
        self.shell(self.node(from), &shaping(self.network.hop(self.node(from), self.node(to)).unwrap(), mbps));
    }

    /// What has crossed one direction of a link.
    pub fn sent_bytes(&self, from: &str, to: &str) -> u64 {
        let device = format!("l{}", self.network.hop(self.node(from), self.node(to)).unwrap().link());
        let output = self.command(from, "ip").args(["-json", "-stats", "link", "show", &device]).output().unwrap();
        let links: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        links[0]["stats64"]["tx"]["bytes"].as_u64().unwrap()
    }

    /// The rate at which a host can send.
    pub fn uplink_mbps(&self, host: &str) -> f64 {
        self.network.mbps(self.downlink(host).reversed()).unwrap_or(f64::INFINITY)
    }

    /// What a host has sent on its link.
    pub fn uploaded_bytes(&self, host: &str) -> u64 {
        self.sent_bytes(host, self.router_of(host))
    }

    /// What has been sent to a host on its link.
    pub fn downloaded_bytes(&self, host: &str) -> u64 {
        self.sent_bytes(self.router_of(host), host)
    }

    /// What has crossed the links between routers, both ways.
    pub fn bytes_between_routers(&self) -> u64 {
        let ways = self.network.links().iter().flat_map(|link| [[link.a, link.b], [link.b, link.a]]);
        let trunks = ways.filter(|ends| ends.iter().all(|&end| self.network.host_at(end).is_none()));
        trunks.map(|[from, to]| self.sent_bytes(self.network.name(from), self.network.name(to))).sum()
    }

    /// Makes a router drop all that passes between its own hosts and other routers.
    pub fn isolate(&self, router: &str) {
        let node = self.node(router);
        let routers = (0..self.holders.len()).filter(|&other| self.network.host_at(other).is_none());
        let trunks = routers.filter_map(|other| self.network.hop(node, other)).map(Hop::link);
        let rules: String = trunks.map(|link| format!("iifname l{link} drop; oifname l{link} drop; ")).collect();
        let table = format!("table inet lab {{ chain cut {{ type filter hook forward priority 0; {rules}}}; }}");
        self.shell(node, &format!("echo '{table}' | nft -f -"));
    }

    pub fn heal(&self, router: &str) {
        self.shell(self.node(router), "nft delete table inet lab");
    }
}

fn shaping(hop: Hop, mbps: f64) -> String {
    format!("tc qdisc replace dev l{} root tbf rate {:.0}kbit burst 32k latency 50ms\n", hop.link(), mbps * 1e3)
}

fn namespace() -> Process {
    let mut command = Command::new("unshare");
    command
        .args(["--net", "sh", "-c", &format!("{SETTINGS} && exec cat")])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut holder = Process(command.spawn().expect("the lab needs util-linux"));
    // The echo proves that the process has left the machine's own namespace, which the lab must never touch.
    let _ = holder.0.stdin.as_mut().unwrap().write_all(b"\n");
    holder.0.stdout.as_mut().unwrap().read_exact(&mut [0]).expect("the lab needs root, iproute2 and sysctl");
    holder
}
