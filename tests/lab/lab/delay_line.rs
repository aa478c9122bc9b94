//! A link with delay and loss, for kernels that have no netem.
//!
//! Each end of the link is a TUN device. A thread reads the packets that the kernel sends out of one, drops some,
//! holds the rest for the link's delay, and writes them into the other.

use std::{
    collections::VecDeque,
    io::ErrorKind,
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, ppoll},
};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use tun_rs::{DeviceBuilder, SyncDevice};

/// Above the devices' MTU of 1,500 bytes. They have no offloads, so no packet is larger.
const MAX_PACKET_BYTES: usize = 2048;
/// How long the thread of a silent link sleeps before it looks whether it should stop.
const IDLE_SLEEP: Duration = Duration::from_millis(50);

/// What a link does to the packets in each of its directions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Impairment {
    pub delay: Duration,
    /// The chance that a packet is dropped, from 0 to 1.
    pub loss: f64,
}

/// The packets that are on their way in one direction. The rate limit in front of it bounds their number.
pub struct InFlight {
    impairment: Impairment,
    random: Pcg64,
    /// Each with the time at which it arrives, the earliest first.
    packets: VecDeque<(Instant, Vec<u8>)>,
}

impl InFlight {
    /// The seed decides which packets are dropped, by their place in the order of sending.
    pub fn new(impairment: Impairment, seed: u64) -> Self {
        Self { impairment, random: Pcg64::seed_from_u64(seed), packets: VecDeque::new() }
    }

    pub fn send(&mut self, now: Instant, packet: &[u8]) {
        let is_lost = self.random.random_bool(self.impairment.loss);
        if !is_lost {
            self.packets.push_back((now + self.impairment.delay, packet.to_vec()));
        }
    }

    /// Takes the next packet, if it has arrived.
    pub fn receive(&mut self, now: Instant) -> Option<Vec<u8>> {
        let (_, packet) = self.packets.pop_front_if(|(arrival, _)| *arrival <= now)?;
        Some(packet)
    }

    fn next_arrival(&self) -> Option<Instant> {
        self.packets.front().map(|(arrival, _)| *arrival)
    }
}

/// Makes one end of a link, in the calling thread's namespace.
pub fn device(name: &str) -> SyncDevice {
    let device = DeviceBuilder::new().name(name).build_sync().expect("a lab with delay needs /dev/net/tun");
    device.set_nonblocking(true).unwrap();
    device
}

/// Carries packets between two devices until it is dropped.
pub struct DelayLine {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl DelayLine {
    pub fn start(ends: [SyncDevice; 2], impairment: Impairment, seed: u64) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            let [near, far] = &ends;
            let mut forth = InFlight::new(impairment, 2 * seed);
            let mut back = InFlight::new(impairment, 2 * seed + 1);
            while !stopped.load(Ordering::Relaxed) {
                carry(near, &mut forth, far);
                carry(far, &mut back, near);
                let arrivals = [forth.next_arrival(), back.next_arrival()];
                wait(&ends, arrivals.into_iter().flatten().min());
            }
        });
        Self { stop, thread: Some(thread) }
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let failed = self.thread.take().is_some_and(|thread| thread.join().is_err());
        assert!(!failed || thread::panicking(), "a delay line failed");
    }
}

/// Takes in all that `from` has sent, and gives `to` all that has arrived.
fn carry(from: &SyncDevice, in_flight: &mut InFlight, to: &SyncDevice) {
    let mut buffer = [0; MAX_PACKET_BYTES];
    loop {
        match from.recv(&mut buffer) {
            Ok(length) => in_flight.send(Instant::now(), &buffer[..length]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => panic!("cannot read from a TUN device: {error}"),
        }
    }
    while let Some(packet) = in_flight.receive(Instant::now()) {
        to.send(&packet).expect("a TUN device that is up takes any IP packet");
    }
}

/// Sleeps until either end has a packet to send, or the next one arrives.
fn wait(ends: &[SyncDevice; 2], next_arrival: Option<Instant>) {
    let timeout = next_arrival.map_or(IDLE_SLEEP, |arrival| arrival.saturating_duration_since(Instant::now()));
    let mut watched = ends.each_ref().map(|end| PollFd::new(end.as_fd(), PollFlags::POLLIN));
    match ppoll(&mut watched, Some(timeout.into()), None) {
        Ok(_) | Err(Errno::EINTR) => {}
        Err(error) => panic!("cannot wait for a TUN device: {error}"),
    }
}
