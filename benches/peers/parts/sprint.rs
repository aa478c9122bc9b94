//! A large file to three receivers on loopback, where the processors are the only limit.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{
    harness::{Group, noise},
    report::{at_most, median, table},
    route::WRITE_BYTES,
    tls::{self, Socket},
    usage::{Cpu, of_ended_children},
};

/// Every file is kept in memory, so that no disk is timed.
pub const FOLDER: &str = "/dev/shm";
const MEGABYTES: usize = 400;
const SOURCE: &str = "a0";
const RECEIVERS: [&str; 3] = ["a1", "a2", "a3"];
const ROUNDS: usize = 3;
/// The most that treecast's time may be, over the plain copy's.
const TARGET: f64 = 1.5;

struct Cost {
    seconds: f64,
    /// Of all that takes part, in user space and in the kernel.
    cpu_seconds: f64,
}

impl Cost {
    fn median(rounds: &[Self]) -> Self {
        Self {
            seconds: median(rounds.iter().map(|cost| cost.seconds)),
            cpu_seconds: median(rounds.iter().map(|cost| cost.cpu_seconds)),
        }
    }
}

pub fn run() {
    let file = noise(MEGABYTES * 1_000_000);
    let mut treecast_rounds = Vec::new();
    let mut plain_rounds = Vec::new();
    for _ in 0..ROUNDS {
        treecast_rounds.push(by_treecast(&file));
        plain_rounds.push(by_plain_tls(&file));
    }
    let treecast = Cost::median(&treecast_rounds);
    let plain = Cost::median(&plain_rounds);

    let time_ratio = treecast.seconds / plain.seconds;
    let target = at_most(time_ratio, TARGET);
    let time = format!("Seconds | {:.2} | {:.2} | {time_ratio:.2} | {target}", treecast.seconds, plain.seconds);
    let cpu_ratio = treecast.cpu_seconds / plain.cpu_seconds;
    let cpu = format!("CPU, seconds | {:.2} | {:.2} | {cpu_ratio:.2} | none", treecast.cpu_seconds, plain.cpu_seconds);
    let title = format!("{MEGABYTES} MB to {} receivers", RECEIVERS.len());
    table(&format!("{title} | treecast | TLS copy | treecast / TLS copy | Target"), [time, cpu]);
}

/// From the start of `send` to the end of the last `recv`. The processor time is that of the nodes and of each `recv`
/// and the `send`.
fn by_treecast(file: &[u8]) -> Cost {
    let mut group = Group::in_folder(TempDir::new_in(FOLDER).unwrap());
    group.add(SOURCE, &[]);
    RECEIVERS.iter().for_each(|host| group.add(host, &[]));
    group.settle();
    group.write("file", file);
    let nodes: Vec<_> = group.alive().iter().map(|host| Cpu::of_process(group.node(host).child.id())).collect();
    let cpu_used = || of_ended_children() + nodes.iter().map(|node| node.used()).sum::<Duration>();

    let mut receivers = group.receive("file", &RECEIVERS);
    let used_before = cpu_used();
    let began = Instant::now();
    let mut sender = group.run(SOURCE, &["send", "file", "file", "--wait", &RECEIVERS.len().to_string()]);
    for receiver in &mut receivers {
        receiver.succeeds();
    }
    let seconds = began.elapsed().as_secs_f64();
    sender.succeeds();
    let cpu_seconds = (cpu_used() - used_before).as_secs_f64();

    for host in RECEIVERS {
        assert!(group.holds(&format!("{host}.out"), file), "wrong bytes at {host}");
    }
    Cost { seconds, cpu_seconds }
}

/// A TLS connection to each receiver, all at once, with a thread at each end and no checksum.
fn by_plain_tls(file: &[u8]) -> Cost {
    let folder = TempDir::new_in(FOLDER).unwrap();
    let original = folder.path().join("file");
    fs::write(&original, file).unwrap();
    let copies = RECEIVERS.map(|host| folder.path().join(host));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let this_process = Cpu::of_process(std::process::id());

    let used_before = this_process.used();
    let began = Instant::now();
    thread::scope(|scope| {
        for copy in &copies {
            scope.spawn(|| serve(&listener, &original).unwrap());
            scope.spawn(|| fetch(&listener, copy, file.len()).unwrap());
        }
    });
    let seconds = began.elapsed().as_secs_f64();
    let cpu_seconds = (this_process.used() - used_before).as_secs_f64();

    for copy in &copies {
        assert!(fs::read(copy).unwrap() == file, "wrong bytes in {}", copy.display());
    }
    Cost { seconds, cpu_seconds }
}

fn serve(listener: &TcpListener, original: &Path) -> io::Result<()> {
    let (socket, _) = listener.accept()?;
    let mut stream = tls::server(Socket::new(socket));
    io::copy(&mut BufReader::with_capacity(WRITE_BYTES, File::open(original)?), &mut stream)?;
    stream.flush()
}

fn fetch(listener: &TcpListener, copy: &Path, length: usize) -> io::Result<()> {
    let mut stream = tls::client(Socket::new(TcpStream::connect(listener.local_addr()?)?));
    let mut output = File::create(copy)?;
    let mut buffer = vec![0; WRITE_BYTES];
    for offset in (0..length).step_by(WRITE_BYTES) {
        let piece = &mut buffer[..WRITE_BYTES.min(length - offset)];
        stream.read_exact(piece)?;
        output.write_all(piece)?;
    }
    output.sync_all()
}
