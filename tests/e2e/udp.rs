//! Live streams of numbered datagrams, with an encoder and players that stand in for real ones.

use std::{
    net::UdpSocket,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use crate::harness::{Group, Process, wait_until};

/// An address on which `send` can listen.
pub fn free_address() -> String {
    UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

fn numbered(number: u32) -> Vec<u8> {
    number.to_be_bytes().repeat(329)
}

/// Keeps the datagrams that come to its port.
pub struct Player {
    pub url: String,
    got: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Player {
    pub fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).ok();
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let player = Self { url: format!("udp://{}", socket.local_addr().unwrap()), got: Arc::default() };
        let got = player.got.clone();
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while Arc::strong_count(&got) > 1 {
                if let Ok(length) = socket.recv(&mut buffer) {
                    got.lock().unwrap().push(buffer[..length].to_vec());
                }
            }
        });
        player
    }

    pub fn datagrams(&self) -> Vec<Vec<u8>> {
        self.got.lock().unwrap().clone()
    }

    fn has_reached(&self, number: u32) -> bool {
        self.got.lock().unwrap().last().is_some_and(|last| *last >= numbered(number))
    }

    /// The number of each datagram that does not follow the one before it.
    pub fn breaks(&self) -> Vec<(u32, u32)> {
        let number = |datagram: Vec<u8>| {
            let number = u32::from_be_bytes(*datagram.first_chunk().unwrap());
            assert!(datagram == numbered(number), "a datagram changed");
            number
        };
        let numbers: Vec<_> = self.datagrams().into_iter().map(number).collect();
        numbers.windows(2).filter(|pair| pair[0] + 1 != pair[1]).map(|pair| (pair[0], pair[1])).collect()
    }
}

/// Sends a hundred numbered datagrams a second until it is dropped.
pub struct Encoder {
    pub url: String,
    next: Arc<AtomicU32>,
    stop: Arc<AtomicBool>,
}

impl Encoder {
    pub fn new() -> Self {
        let address = free_address();
        let encoder = Self { url: format!("udp://{address}"), next: Arc::default(), stop: Arc::default() };
        let (next, stop, socket) =
            (encoder.next.clone(), encoder.stop.clone(), UdpSocket::bind("127.0.0.1:0").unwrap());
        thread::spawn(move || {
            while !stop.load(Relaxed) {
                socket.send_to(&numbered(next.fetch_add(1, Relaxed)), &address).unwrap();
                thread::sleep(Duration::from_millis(10));
            }
        });
        encoder
    }

    /// Waits until each player has a datagram that is made well after now.
    #[track_caller]
    pub fn reaches<'a>(&self, players: impl IntoIterator<Item = &'a Player>) {
        let number = self.next.load(Relaxed) + 30;
        for player in players {
            wait_until("a player to catch up", || player.has_reached(number));
        }
    }
}

impl Drop for Encoder {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

/// A stream called `live` that is flowing to every player.
pub struct Broadcast {
    pub encoder: Encoder,
    pub sender: Process,
    pub viewers: Vec<(String, Player, Process)>,
}

impl Broadcast {
    pub fn start(group: &Group, source: &str, hosts: &[&str], flags: &[&str]) -> Self {
        let watch = |host: &&str| {
            let player = Player::new();
            let receiver = group.run(host, &["recv", "live", "--out", &player.url]);
            (host.to_string(), player, receiver)
        };
        let (viewers, encoder) = (hosts.iter().map(watch).collect(), Encoder::new());
        let sender = group.run(source, &[&["send", "live", &encoder.url, "--rate", "1"], flags].concat());
        let broadcast = Self { encoder, sender, viewers };
        broadcast.flows();
        broadcast
    }

    #[track_caller]
    pub fn flows(&self) {
        self.encoder.reaches(self.viewers.iter().map(|(_, player, _)| player));
    }

    /// It must still flow, and no player may have had a gap, a repeat or a swap.
    #[track_caller]
    pub fn is_whole(&self) {
        self.flows();
        for (host, player, _) in &self.viewers {
            assert_eq!(player.breaks(), [], "at {host}");
        }
    }
}
