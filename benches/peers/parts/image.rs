//! Sixteen hosts pull one image over shaped links: through their gateways, and straight from the registry.

use std::{
    fs,
    net::TcpStream,
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

use tempfile::TempDir;

use crate::{
    harness::{noise, wait_until},
    lab::{Family, Lab, Net, Process},
    report::{at_least, table},
};

const HOSTS: usize = 16;
/// Of each host's link, and of the registry's, both ways.
const MBPS: usize = 50;
const LAYER_MEGABYTES: [usize; 3] = [28, 9, 3];
const REGISTRY: &str = "registry";
const GATEWAY: &str = "127.0.0.1:7481";

pub fn run() {
    let hosts: Vec<_> = (0..HOSTS).map(|number| format!("a{number}")).collect();
    let links: String = hosts.iter().map(|host| format!("{host},ra,1,{MBPS}\n")).collect();
    let net = Net::build(&format!("a,b,delay_ms,mbps\n{links}{REGISTRY},ra,1,{MBPS}\n"), Family::V4);
    let folder = TempDir::new().unwrap();
    let registry = format!("{}:5000", net.address(REGISTRY));
    let _server = start_registry(&net, &registry, folder.path());

    let straight = pull_everywhere(&net, &hosts, &registry, folder.path());
    let origin = format!("registry=http://{registry}");
    let lab = Lab::on_some_hosts(net, hosts.clone(), &["--gateway", GATEWAY, "--origin", &origin]);
    let through = pull_everywhere(&lab.net, &hosts, GATEWAY, folder.path());

    let speedup = straight.0 / through.0;
    let rows = [
        format!("Straight from the registry | {:.1} | {:.2} | 1 | none", straight.0, straight.1),
        format!(
            "Through the gateways | {:.1} | {:.2} | {speedup:.1} | {}",
            through.0,
            through.1,
            at_least(speedup, 5.0)
        ),
    ];
    let what = format!("{} MB to {HOSTS} hosts at {MBPS} Mbit/s", LAYER_MEGABYTES.iter().sum::<usize>());
    table(&format!("{what} | Seconds | Copies from the registry | Times sooner | Target"), rows);
}

/// With the image in it.
fn start_registry(net: &Net, address: &str, folder: &Path) -> Process {
    let storage = "storage: {filesystem: {rootdirectory: storage}}";
    fs::write(folder.join("config.yml"), format!("version: 0.1\n{storage}\nhttp: {{addr: '{address}'}}\n")).unwrap();
    let mut server = net.command(REGISTRY, "docker-registry");
    server.args(["serve", "config.yml"]).current_dir(folder).stdout(Stdio::null()).stderr(Stdio::null());
    let server = Process(server.spawn().unwrap());
    wait_until("the registry to listen", || net.within(REGISTRY, || TcpStream::connect(address).is_ok()));

    let mut layers = String::from("tarball");
    for megabytes in LAYER_MEGABYTES {
        fs::write(folder.join(megabytes.to_string()), noise(megabytes * 1_000_000)).unwrap();
        layers += &format!(":{megabytes}");
    }
    let mut push = skopeo(net, REGISTRY, folder);
    assert!(push.args([layers, format!("docker://{address}/app:1")]).status().unwrap().success());
    server
}

/// Gives the seconds until the last host has it, and the bytes on the registry's link as a multiple of the image.
/// skopeo checks each layer's digest.
fn pull_everywhere(net: &Net, hosts: &[String], server: &str, folder: &Path) -> (f64, f64) {
    let (before, began) = (net.uploaded_bytes(REGISTRY), Instant::now());
    let pull = |host: &String| {
        let arguments = [format!("docker://{server}/app:1"), format!("dir:{host}")];
        Process(skopeo(net, host, folder).args(arguments).spawn().unwrap())
    };
    for mut pull in Vec::from_iter(hosts.iter().map(pull)) {
        assert!(pull.0.wait().unwrap().success());
    }
    let seconds = began.elapsed().as_secs_f64();
    hosts.iter().for_each(|host| fs::remove_dir_all(folder.join(host)).unwrap());
    let megabytes = (net.uploaded_bytes(REGISTRY) - before) as f64 * 1e-6;
    (seconds, megabytes / LAYER_MEGABYTES.iter().sum::<usize>() as f64)
}

fn skopeo(net: &Net, host: &str, folder: &Path) -> Command {
    let mut command = net.command(host, "skopeo");
    command.args(["copy", "--quiet", "--src-tls-verify=false", "--dest-tls-verify=false"]).current_dir(folder);
    command
}
