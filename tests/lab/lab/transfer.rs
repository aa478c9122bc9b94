//! A file on its way from a lab's first host to all the others.

use std::{
    collections::BTreeMap,
    fs,
    io::Write,
    path::PathBuf,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use super::{Lab, net::Process};
use crate::support::{noise, wait_within};

/// How often the receivers are looked at, which bounds the error of their times.
const POLL: Duration = Duration::from_millis(20);

struct Receiver {
    process: Process,
    copy: PathBuf,
}

pub struct Transfer {
    pub bytes: Vec<u8>,
    began: Instant,
    sender: Process,
    /// By host, until it has the file.
    receivers: BTreeMap<String, Receiver>,
}

impl Transfer {
    /// Starts `recv` on every other host, and then `send` with these flags.
    pub fn of_file(lab: &Lab, stream: &str, megabytes: usize, flags: &[&str]) -> Self {
        // Each stream has bytes of its own, or hosts that hold the last one would fetch nothing.
        let mut bytes = vec![0; megabytes * 1_000_000];
        blake3::Hasher::new().update(stream.as_bytes()).finalize_xof().fill(&mut bytes);
        fs::write(lab.path(stream), &bytes).unwrap();
        Self::start(lab, stream, bytes, &[&[stream], flags].concat())
    }

    /// The same, but `send` reads a pipe. The caller passes `bytes` to it in parts, and drops the channel to end it.
    pub fn of_pipe(lab: &Lab, stream: &str, megabytes: usize) -> (Self, mpsc::Sender<Vec<u8>>) {
        let mut transfer = Self::start(lab, stream, noise(megabytes * 1_000_000), &["-"]);
        let mut pipe = transfer.sender.0.stdin.take().unwrap();
        let (input, parts) = mpsc::channel::<Vec<u8>>();
        thread::spawn(move || parts.iter().try_for_each(|part| pipe.write_all(&part)));
        (transfer, input)
    }

    fn start(lab: &Lab, stream: &str, bytes: Vec<u8>, arguments: &[&str]) -> Self {
        let mut receivers = BTreeMap::new();
        for host in &lab.hosts[1..] {
            let name = format!("{host}.{stream}");
            let process = lab.spawn(host, &["recv", stream, "--out", &name]);
            receivers.insert(host.clone(), Receiver { process, copy: lab.path(&name) });
        }
        let count = receivers.len().to_string();
        let began = Instant::now();
        let sender = lab.spawn(&lab.hosts[0], &[&["send", stream], arguments, &["--wait", &count]].concat());
        Self { bytes, began, sender, receivers }
    }

    /// Waits until `recv` has succeeded on these hosts, and checks their copies. Gives each one's seconds from the
    /// start of `send`.
    #[track_caller]
    pub fn wait_for(&mut self, hosts: &[String], patience: Duration) -> BTreeMap<String, f64> {
        let mut seconds = BTreeMap::new();
        wait_within(patience, POLL, "the file", || {
            for host in hosts {
                let receiver = self.receivers.get_mut(host).expect("the host is receiving");
                if let Some(status) = receiver.process.0.try_wait().unwrap() {
                    assert!(status.success(), "recv failed at {host}");
                    seconds.entry(host.clone()).or_insert(self.began.elapsed().as_secs_f64());
                }
            }
            (seconds.len() == hosts.len()).then_some(())
        });
        for host in hosts {
            let receiver = self.receivers.remove(host).unwrap();
            assert!(fs::read(receiver.copy).unwrap() == self.bytes, "wrong bytes at {host}");
        }
        seconds
    }
}
