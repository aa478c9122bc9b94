//! One way to drive every system: messages go in at one end, and every byte is checked at each of the others.

use std::{
    any::Any,
    io::Write,
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use crate::{harness::noise, usage::Cpu};

/// How long any step may stand still.
pub const PATIENCE: Duration = Duration::from_secs(60);
/// What a client gathers into one write, when it has that much at hand.
pub const WRITE_BYTES: usize = 64 << 10;
/// More than any one route carries, since treecast would not send a file's chunk a second time. It is a prime, so that
/// a message that is lost or repeated never lines up with the pattern.
const PERIOD: usize = 500_000_003;
/// More than any one read or write.
const OVERLAP: usize = 16 << 20;

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = noise(PERIOD);
    bytes.extend_from_within(..OVERLAP);
    bytes
});
/// Each pour goes on in the pattern where the last one ended.
static POURED_BYTES: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub enum Payload {
    /// In messages of this many bytes.
    File(usize),
    Datagrams,
}

impl Payload {
    pub const FILE: Self = Self::File(WRITE_BYTES);

    pub fn message_bytes(self) -> usize {
        match self {
            Self::File(bytes) => bytes,
            Self::Datagrams => 1316,
        }
    }

    /// How far the sender may be ahead of the slowest receiver. NATS drops a subscriber that lags, and UDP drops what
    /// its socket cannot hold.
    pub fn window(self) -> usize {
        match self {
            Self::File(_) => 16 << 20,
            Self::Datagrams => {
                let limit: usize =
                    std::fs::read_to_string("/proc/sys/net/core/rmem_max").unwrap().trim().parse().unwrap();
                (limit / 2048).min(1024) * self.message_bytes()
            }
        }
    }
}

pub trait Outlet: Send {
    /// Waits for more of the stream, and gives it to `take` without its framing.
    fn read(&mut self, take: &mut dyn FnMut(&[u8]));
}

pub struct Route {
    /// Each write is one message.
    pub inlet: Box<dyn Write>,
    pub outlets: Vec<Box<dyn Outlet>>,
    pub payload: Payload,
    pub window: usize,
    /// Of the relay next to the sender.
    pub cpu: Option<Cpu>,
    /// The processes behind it.
    pub _held: Box<dyn Any>,
}

pub struct Poured {
    pub seconds: f64,
    /// For each outlet, the time until it had everything.
    pub outlet_seconds: Vec<f64>,
    /// At all outlets together.
    pub gigabytes: f64,
    pub cpu_seconds: f64,
    /// For each paced message, the microseconds until it reached the first outlet.
    pub delays: Vec<f64>,
}

fn pattern(offset: usize, length: usize) -> &'static [u8] {
    &PATTERN[offset % PERIOD..][..length]
}

impl Route {
    /// Sends at a steady rate, or as fast as the window allows, and waits until every outlet has it all.
    pub fn pour(&mut self, megabytes: f64, mbps: Option<f64>) -> Poured {
        let size = self.payload.message_bytes();
        let messages = (megabytes * 1e6 / size as f64).round() as usize;
        let start = POURED_BYTES.fetch_add(messages * size, Ordering::Relaxed);
        LazyLock::force(&PATTERN);
        let progress: Vec<_> = self.outlets.iter().map(|_| AtomicUsize::new(0)).collect();
        let used = || self.cpu.map_or(Duration::ZERO, Cpu::used);
        let (used_before, began) = (used(), Instant::now());
        let (departures, arrivals) = thread::scope(|scope| {
            let readers = self.outlets.iter_mut().zip(&progress);
            let readers: Vec<_> = readers
                .map(|(outlet, got)| scope.spawn(move || drain(&mut **outlet, start, messages, size, got)))
                .collect();
            let mut departures = Vec::new();
            for offset in (0..messages).map(|message| message * size) {
                let is_ahead = || progress.iter().any(|got| offset >= got.load(Ordering::Relaxed) + self.window);
                if is_ahead() {
                    self.inlet.flush().unwrap();
                    let stalled = Instant::now();
                    while is_ahead() {
                        assert!(stalled.elapsed() < PATIENCE, "a receiver has stopped");
                        thread::sleep(Duration::from_micros(200));
                    }
                }
                if let Some(mbps) = mbps {
                    let due = began + Duration::from_secs_f64(offset as f64 * 8e-6 / mbps);
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    departures.push(Instant::now());
                }
                self.inlet.write_all(pattern(start + offset, size)).unwrap();
                if mbps.is_some() {
                    self.inlet.flush().unwrap();
                }
            }
            self.inlet.flush().unwrap();
            let arrivals: Vec<_> = readers.into_iter().map(|reader| reader.join().unwrap()).collect();
            (departures, arrivals)
        });
        let whole_after = |times: &Vec<Instant>| times.last().map_or(0.0, |&last| (last - began).as_secs_f64());
        let first_outlet = departures.iter().zip(&arrivals[0]);
        Poured {
            seconds: began.elapsed().as_secs_f64(),
            outlet_seconds: arrivals.iter().map(whole_after).collect(),
            gigabytes: (messages * size * progress.len()) as f64 * 1e-9,
            cpu_seconds: (used() - used_before).as_secs_f64(),
            delays: first_outlet.map(|(&left, &came)| (came - left).as_secs_f64() * 1e6).collect(),
        }
    }
}

/// Gives the time at which each message was whole.
fn drain(outlet: &mut dyn Outlet, start: usize, messages: usize, size: usize, progress: &AtomicUsize) -> Vec<Instant> {
    let (mut got, mut arrivals) = (0, Vec::with_capacity(messages));
    while arrivals.len() < messages {
        outlet.read(&mut |bytes| {
            assert!(bytes == pattern(start + got, bytes.len()), "wrong bytes after {got}");
            got += bytes.len();
        });
        arrivals.resize(got / size, Instant::now());
        progress.store(got, Ordering::Relaxed);
    }
    arrivals
}
