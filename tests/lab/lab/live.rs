//! A live stream at a steady rate from the first host, with the time at which each piece reaches each other host.

use std::{
    collections::BTreeMap,
    io::{Read, Write},
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use super::{Lab, net::Process, wait_for};

const TICK: Duration = Duration::from_millis(10);
const SECOND: Duration = Duration::from_secs(1);
/// How many seconds in a row must bring the full rate.
const STEADY: u32 = 3;

type Arrivals = Arc<Mutex<Vec<(Instant, usize)>>>;

pub struct Live {
    /// By receiver. Remove a host that is not expected to receive.
    pub arrivals: BTreeMap<String, Arrivals>,
    bytes_per_second: f64,
    _processes: Vec<Process>,
}

impl Live {
    /// Returns once every receiver has the full rate.
    pub fn start(lab: &Lab, mbps: f64, flags: &[&str]) -> Self {
        let (mut arrivals, mut processes) = (BTreeMap::new(), Vec::new());
        for host in &lab.hosts[1..] {
            let (mut receiver, log) = (lab.spawn(host, &["recv", "live"]), Arrivals::default());
            let mut output = receiver.0.stdout.take().unwrap();
            arrivals.insert(host.clone(), log.clone());
            processes.push(receiver);
            thread::spawn(move || {
                let mut buffer = vec![0; 1 << 16];
                while let Ok(length @ 1..) = output.read(&mut buffer) {
                    log.lock().unwrap().push((Instant::now(), length));
                }
            });
        }
        // `send` reads no faster than its rate, so that has a margin over the feed's.
        let rate = (mbps * 1.1).to_string();
        let mut sender = lab.spawn(&lab.hosts[0], &[&["send", "live", "-", "--live", "--rate", &rate], flags].concat());
        let (mut input, bytes_per_second) = (sender.0.stdin.take().unwrap(), mbps * 125e3);
        processes.push(sender);
        thread::spawn(move || {
            let (piece, mut due) = (vec![0; (bytes_per_second * TICK.as_secs_f64()) as usize], Instant::now());
            while input.write_all(&piece).is_ok() {
                due += TICK;
                thread::sleep(due.saturating_duration_since(Instant::now()));
            }
        });
        let live = Self { arrivals, bytes_per_second, _processes: processes };
        live.full_rate_after(Instant::now());
        live
    }

    /// Waits for three seconds in a row that each bring every receiver nine tenths of the rate, and gives the time
    /// from `since` to their start.
    #[track_caller]
    pub fn full_rate_after(&self, since: Instant) -> Duration {
        let is_full = |from: Instant| {
            self.arrivals.values().all(|log| {
                let log = log.lock().unwrap();
                let bytes: usize = log.iter().filter(|(at, _)| (from..from + SECOND).contains(at)).map(|a| a.1).sum();
                bytes as f64 >= 0.9 * self.bytes_per_second
            })
        };
        let mut start = since;
        wait_for("the full rate", 100, || {
            while start + SECOND * STEADY < Instant::now() {
                if (0..STEADY).all(|second| is_full(start + SECOND * second)) {
                    return Some(start - since);
                }
                start += SECOND / 10;
            }
            None
        })
    }

    /// The longest time without data at any receiver, from `since` until now.
    pub fn longest_pause(&self, since: Instant) -> Duration {
        let longest = |log: &Arrivals| {
            let mut times: Vec<_> = log.lock().unwrap().iter().map(|arrival| arrival.0).collect();
            times.push(Instant::now());
            times.windows(2).filter(|pair| pair[1] > since).map(|pair| pair[1] - pair[0]).max()
        };
        self.arrivals.values().filter_map(longest).max().unwrap_or_default()
    }
}
