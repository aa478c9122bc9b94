//! treecast beside nats-server, libtorrent, rsync, unicast and a TLS copy: `cargo bench --bench peers [-- PART...]`.
//!
//! It prints the tables of `docs/performance.md`, which gives the method.

mod copy;
mod group;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/e2e/harness.rs"]
mod harness;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/lab/lab/mod.rs"]
mod lab;
mod nats;
mod parts;
mod report;
mod route;
#[path = "../../tests/support/mod.rs"]
mod support;
mod tls;
mod torrent;
mod usage;

use std::{
    process::{Command, ExitCode},
    time::{Duration, Instant},
};

use parts::delivery::{Selection, System};

const SOAK: Duration = Duration::from_secs(15 * 60);

/// A command that must succeed, and what to say if it does not.
type Need = (&'static [&'static str], &'static str);

const NATS: Need =
    (&["nats-server", "--version"], "nats-server on the PATH: Debian's package nats-server puts it in /usr/sbin");
const TORRENT: Need =
    (&[torrent::PYTHON, "-c", "import libtorrent"], "libtorrent: install Debian's package python3-libtorrent");
const RSYNC: Need = (&["rsync", "--version"], "rsync on the PATH: install Debian's package rsync");
const NGINX: Need = (&["nginx", "-v"], "nginx on the PATH: Debian's package nginx puts it in /usr/sbin");
const CURL: Need = (&["curl", "--version"], "curl on the PATH: install Debian's package curl");
const REGISTRY: Need = (&["docker-registry", "--version"], "Debian's package docker-registry");
const SKOPEO: Need = (&["skopeo", "--version"], "Debian's package skopeo");
const SHAPING: Need = (&["tc", "-V"], "tc on the PATH: install Debian's package iproute2");
const NAMESPACES: Need = (&["unshare", "--net", "true"], "network namespaces: run it as root, with util-linux");
const TUN: Need = (&["test", "-w", "/dev/net/tun"], "TUN devices: load the kernel's module tun, and run it as root");
const MEMORY: Need = (&["test", "-w", parts::sprint::FOLDER], "a file system in memory at /dev/shm");

/// What runs when no part is named.
const USUAL_PARTS: [&str; 8] = ["relay", "delay", "far", "sprint", "folder", "lab", "delivery", "idle"];

struct Part {
    name: &'static str,
    needs: Vec<Need>,
    run: Box<dyn Fn()>,
}

impl Part {
    fn new(name: &'static str, needs: &[Need], run: impl Fn() + 'static) -> Self {
        Self { name, needs: needs.into(), run: Box::new(run) }
    }
}

fn part(word: &str) -> Result<Part, String> {
    let (name, setting) = match word.split_once('=') {
        Some((name, setting)) => (name, Some(setting)),
        None => (word, None),
    };
    match (name, setting) {
        ("relay", None) => Ok(Part::new("relay", &[NATS], parts::relay::run)),
        ("delay", None) => Ok(Part::new("delay", &[NATS], parts::delay::run)),
        ("far", None) => Ok(Part::new("far", &[], parts::far::run)),
        ("sprint", None) => Ok(Part::new("sprint", &[MEMORY], parts::sprint::run)),
        ("folder", None) => Ok(Part::new("folder", &[RSYNC], parts::folder::run)),
        ("large", None) => Ok(Part::new("large", &[], parts::large::run)),
        ("lab", None) => Ok(Part::new("lab", &[NATS, TORRENT, SHAPING, NAMESPACES], parts::lab::run)),
        ("idle", None) => Ok(Part::new("idle", &[NATS, SHAPING, NAMESPACES], parts::idle::run)),
        ("image", None) => Ok(Part::new("image", &[REGISTRY, SKOPEO, SHAPING, NAMESPACES], parts::image::run)),
        ("cached", None) => Ok(Part::new("cached", &[NGINX, CURL], parts::cached::run)),
        ("delivery", list) => delivery(list.unwrap_or_default()),
        ("soak", length) => soak(length),
        _ => Err(format!(
            "{word} is not one of {}, delivery=LIST, image, cached, large, soak and soak=LENGTH",
            USUAL_PARTS.join(", ")
        )),
    }
}

fn delivery(list: &str) -> Result<Part, String> {
    let selection = Selection::parse(list)?;
    let mut needs = vec![SHAPING, NAMESPACES, TUN];
    if selection.systems.contains(&System::Libtorrent) {
        needs.push(TORRENT);
    }
    if selection.systems.contains(&System::Nats) {
        needs.push(NATS);
    }
    Ok(Part::new("delivery", &needs, move || parts::delivery::run(&selection)))
}

fn soak(length: Option<&str>) -> Result<Part, String> {
    match length.map_or(Ok(SOAK), humantime::parse_duration) {
        Ok(length) if length >= parts::soak::SHORTEST => Ok(Part::new("soak", &[], move || parts::soak::run(length))),
        _ => Err("give the soak a length of a minute or more, as in soak=5m".into()),
    }
}

fn check(part: Part) -> Result<Part, String> {
    for (command, remedy) in &part.needs {
        if !Command::new(command[0]).args(&command[1..]).output().is_ok_and(|output| output.status.success()) {
            return Err(format!("the part `{}` needs {remedy}", part.name));
        }
    }
    Ok(part)
}

fn main() -> ExitCode {
    let (flags, mut words): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|word| word.starts_with('-'));
    // `cargo test --all-targets` runs this too, without the flag and perhaps without the peers.
    if !flags.iter().any(|flag| flag == "--bench") {
        return ExitCode::SUCCESS;
    }
    if words.is_empty() {
        words = USUAL_PARTS.map(String::from).into();
    }
    let parts = match words.iter().map(|word| part(word).and_then(check)).collect::<Result<Vec<_>, _>>() {
        Ok(parts) => parts,
        Err(reason) => {
            eprintln!("error: {reason}");
            return ExitCode::from(2);
        }
    };
    println!("{}\n", usage::machine());
    for part in parts {
        let began = Instant::now();
        (part.run)();
        eprintln!("`{}` took {:.0} s\n", part.name, began.elapsed().as_secs_f64());
    }
    ExitCode::SUCCESS
}
