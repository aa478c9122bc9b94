//! treecast beside nats-server, libtorrent, unicast and a plain TLS copy: `cargo bench --bench peers [-- PART...]`.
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

const SOAK: Duration = Duration::from_secs(15 * 60);

/// A command that must succeed, and what to say if it does not.
type Need = (&'static [&'static str], &'static str);

const NATS: Need =
    (&["nats-server", "--version"], "nats-server on the PATH: Debian's package nats-server puts it in /usr/sbin");
const TORRENT: Need =
    (&[torrent::PYTHON, "-c", "import libtorrent"], "libtorrent: install Debian's package python3-libtorrent");
const SHAPING: Need = (&["tc", "-V"], "tc on the PATH: install Debian's package iproute2");
const NAMESPACES: Need = (&["unshare", "--net", "true"], "network namespaces: run it as root, with util-linux");

struct Part {
    name: &'static str,
    needs: &'static [Need],
    run: Box<dyn Fn()>,
}

fn part(word: &str) -> Result<Part, String> {
    let part = |name, needs, run: fn()| Ok(Part { name, needs, run: Box::new(run) });
    let soak = |length| Ok(Part { name: "soak", needs: &[], run: Box::new(move || parts::soak::run(length)) });
    match (word, word.strip_prefix("soak=").map(humantime::parse_duration)) {
        ("relay", _) => part("relay", &[NATS], parts::relay::run),
        ("delay", _) => part("delay", &[NATS], parts::delay::run),
        ("far", _) => part("far", &[], parts::far::run),
        ("lab", _) => part("lab", &[NATS, TORRENT, SHAPING, NAMESPACES], parts::delivery::run),
        ("idle", _) => part("idle", &[NATS, SHAPING, NAMESPACES], parts::idle::run),
        ("soak", _) => soak(SOAK),
        (_, Some(Ok(length))) if length >= parts::soak::SHORTEST => soak(length),
        (_, Some(_)) => Err(format!("{word}: give a length of a minute or more, as in soak=5m")),
        _ => Err(format!("{word} is not one of relay, delay, far, lab, idle, soak and soak=LENGTH")),
    }
}

fn check(part: Part) -> Result<Part, String> {
    for (command, remedy) in part.needs {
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
        words = ["relay", "delay", "far", "lab", "idle"].map(String::from).into();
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
