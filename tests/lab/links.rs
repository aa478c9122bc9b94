//! The lab's own links do what its files say.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    time::{Duration, Instant},
};

use socket2::SockRef;

use crate::lab::{CONTINENTS, Family, Impairment, InFlight, Layout, Net, OFFICES, PATIENCE, without_slow_hosts};

const DELAY: Duration = Duration::from_millis(40);

/// The numbers of the packets that arrive, of 10,000 that are sent with a loss of 5%.
fn survivors(seed: u64) -> Vec<u32> {
    let now = Instant::now();
    let mut line = InFlight::new(Impairment { delay: DELAY, loss: 0.05 }, seed);
    for number in 0..10_000_u32 {
        line.send(now, &number.to_le_bytes());
    }
    let packets = std::iter::from_fn(|| line.receive(now + DELAY));
    packets.map(|packet| u32::from_le_bytes(packet.try_into().unwrap())).collect()
}

#[test]
fn a_packet_arrives_after_the_delay_and_not_before() {
    let now = Instant::now();
    let mut line = InFlight::new(Impairment { delay: DELAY, loss: 0.0 }, 0);
    line.send(now, b"first");
    line.send(now + DELAY / 2, b"second");
    assert_eq!(line.receive(now + DELAY / 2), None);
    assert_eq!(line.receive(now + DELAY).unwrap(), b"first");
    assert_eq!(line.receive(now + DELAY), None);
    assert_eq!(line.receive(now + 2 * DELAY).unwrap(), b"second");
}

#[test]
fn the_seed_decides_which_packets_are_lost_and_the_rest_keep_their_order() {
    let arrived = survivors(1);
    assert!((9_400..9_600).contains(&arrived.len()), "{} arrived", arrived.len());
    assert!(arrived.is_sorted());
    assert_eq!(arrived, survivors(1));
    assert_ne!(arrived, survivors(2));
}

#[test]
fn a_file_names_its_long_links_and_its_slow_hosts() {
    let offices = Layout::parse(OFFICES);
    assert_eq!(offices.slow_hosts, ["b1", "c0"]);
    assert_eq!(offices.impairments.len(), 5);
    let network = &offices.network;
    let link = network.hop(network.node("b1").unwrap(), network.node("rb").unwrap()).unwrap().link();
    assert_eq!(offices.impairments[&link], Impairment { delay: Duration::from_millis(18), loss: 0.002 });
    assert_eq!(network.host_name(0), "a0");

    let fast = Layout::parse(&without_slow_hosts(OFFICES));
    assert_eq!(fast.network.hosts().len(), 10);
    assert!(fast.slow_hosts.is_empty());
}

#[test]
#[ignore = "needs root"]
fn tcp_crosses_a_delay_line_and_uses_cubic_at_both_ends() {
    for family in [Family::V4, Family::V6] {
        let net = Net::build(CONTINENTS, family);
        let listener = net.within("d0", || TcpListener::bind((net.address("d0"), 0))).unwrap();
        let address = listener.local_addr().unwrap();
        let mut near = net.within("a0", || TcpStream::connect_timeout(&address, PATIENCE)).unwrap();
        near.write_all(b"hello").unwrap();
        let (mut far, _) = listener.accept().unwrap();
        let mut word = [0; 5];
        far.read_exact(&mut word).unwrap();
        assert_eq!(&word, b"hello");
        assert!(net.sent_bytes("ra", "rd") > 0);
        for stream in [&near, &far] {
            assert!(SockRef::from(stream).tcp_congestion().unwrap().starts_with(b"cubic"));
        }
    }
}
