//! The memory of nodes that stay, while streams run and other hosts come and go.

use std::{
    collections::VecDeque,
    io::Write,
    thread,
    time::{Duration, Instant},
};

use nix::sys::signal::Signal;

use crate::{
    harness::{Group, Process, noise},
    report::{at_most, median, table},
    usage::resident_megabytes,
};

pub const SHORTEST: Duration = Duration::from_secs(60);
/// Each step replaces a host and sends a file.
const STEP: Duration = Duration::from_secs(3);
const STAYING: [&str; 4] = ["a0", "a1", "b0", "b1"];
const VISITORS: usize = 4;
/// Finished files are let go soon, so that the number held is steady after the first steps.
const FLAGS: [&str; 4] = ["--keep", "5s", "--source-patience", "5s"];

pub fn run(length: Duration) {
    let mut group = Group::new();
    STAYING.iter().for_each(|host| group.add(host, &FLAGS));
    group.settle();
    let watch = |group: &Group, host: &str| group.run(host, &["recv", "live", "--out", "/dev/null"]);
    let mut viewers: Vec<_> = STAYING[1..].iter().map(|host| watch(&group, host)).collect();
    let mut source = group.run(STAYING[0], &["send", "live", "-", "--live", "--rate", "2"]);
    let mut input = source.child.stdin.take().unwrap();
    thread::spawn(move || while input.write_all(&[0; 4096]).is_ok() {});

    let (file, began) = (noise(1_000_000), Instant::now());
    group.write("file", &file);
    let (mut visitors, mut samples) = (VecDeque::<(String, Process)>::new(), Vec::new());
    for step in (0..).take_while(|_| began.elapsed() < length) {
        if visitors.len() == VISITORS {
            let (host, _viewer) = visitors.pop_front().unwrap();
            // Two in three crash, and the third hands over.
            let mut node = group.take(&host);
            node.signal(if step % 3 == 0 { Signal::SIGTERM } else { Signal::SIGKILL });
            node.end();
        }
        let host = format!("{}-visitor{step}", ["a", "b"][step as usize % 2]);
        group.add(&host, &FLAGS);
        visitors.push_back((host.clone(), watch(&group, &host)));

        let stream = format!("file{step}");
        let receivers = group.receive(&stream, &STAYING[1..]);
        let mut sender = group.run(STAYING[0], &["send", &stream, "file", "--wait", "3"]);
        group.received(receivers, &STAYING[1..], &file);
        sender.succeeds();
        samples.push(STAYING.map(|host| resident_megabytes(group.node(host).child.id())));
        thread::sleep((began + STEP * (step + 1)).saturating_duration_since(Instant::now()));
    }
    for process in viewers.iter_mut().chain([&mut source]) {
        assert!(process.child.try_wait().unwrap().is_none(), "the live stream broke: {}", process.log());
    }

    let rows = STAYING.iter().enumerate().map(|(index, host)| {
        let fifths = [0, 1, 2, 3, 4].map(|fifth| {
            let samples = &samples[fifth * samples.len() / 5..(fifth + 1) * samples.len() / 5];
            median(samples.iter().map(|sample| sample[index]))
        });
        let (cells, growth) = (fifths.map(|size| format!("{size:.1}")).join(" | "), fifths[4] / fifths[1]);
        format!("{host} | {cells} | {growth:.2} | {}", at_most(growth, 1.1))
    });
    let title = format!("MB through {} and {} visitors", humantime::format_duration(length), samples.len());
    table(&format!("{title} | First fifth | Second | Third | Fourth | Last | Last / second | Target"), rows);
}
