//! A libtorrent swarm on a lab network, with `swarm_peer.py` on each host.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader, Write},
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{
    harness::noise,
    lab::{Net, Process},
};

/// Debian's own, which sees the modules of its packages.
pub const PYTHON: &str = "/usr/bin/python3";
const DRIVER: &str = include_str!("swarm_peer.py");
/// Time for the receivers to connect to each other before the clock starts.
const MEETING: Duration = Duration::from_secs(2);

/// Gives each receiving host's seconds from the seed's first connection to its whole copy.
pub fn deliver(net: &Net, megabytes: usize) -> BTreeMap<String, f64> {
    let (folder, file, hosts) = (TempDir::new().unwrap(), noise(megabytes * 1_000_000), net.hosts());
    let copy = |host: &str| folder.path().join(host).join("file");
    fs::create_dir(folder.path().join(&hosts[0])).unwrap();
    fs::write(copy(&hosts[0]), &file).unwrap();
    let start = |host: &String| {
        let mut command = net.command(host, PYTHON);
        command.args(["-c", DRIVER, &net.address(host).to_string()]).arg(copy(&hosts[0])).arg(folder.path().join(host));
        Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    };
    let mut peers: Vec<_> = hosts.iter().map(start).collect();
    peers.iter_mut().for_each(|peer| expect(peer, "listening"));
    let mut introduce = |index: usize| {
        let later: Vec<_> = hosts[index + 1..].iter().map(|host| net.address(host).to_string()).collect();
        writeln!(peers[index].0.stdin.as_mut().unwrap(), "{}", later.join(" ")).unwrap();
    };
    (1..hosts.len()).for_each(&mut introduce);
    thread::sleep(MEETING);
    let began = Instant::now();
    introduce(0);
    let seconds = thread::scope(|scope| {
        let mut waiters = Vec::new();
        for (host, peer) in hosts.iter().zip(&mut peers).skip(1) {
            waiters.push(scope.spawn(move || {
                expect(peer, "whole");
                (host.clone(), began.elapsed().as_secs_f64())
            }));
        }
        waiters.into_iter().map(|waiter| waiter.join().unwrap()).collect()
    });
    hosts.iter().for_each(|host| assert!(fs::read(copy(host)).unwrap() == file, "wrong bytes at {host}"));
    seconds
}

fn expect(peer: &mut Process, word: &str) {
    let line = BufReader::new(peer.0.stdout.as_mut().unwrap()).lines().next();
    assert_eq!(line.expect("a libtorrent peer ended").unwrap(), word);
}
