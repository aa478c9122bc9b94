//! Ping and traceroute over UDP echoes. One socket serves a whole probe, so that routers see a single flow.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, SystemTime},
};

use socket2::SockRef;
use tokio::{
    net::UdpSocket,
    time::{Instant, sleep_until, timeout_at},
};
use treecast_member::Depth;
use treecast_proto::{Hop, Trace};

use super::{
    Arrival, Kind,
    echo::{Echo, PACKET_BYTES},
    micros, socket,
};
use crate::{
    Keys,
    keys::Ring,
    tuning::{DOUBTFUL_RTT, HOP_WAIT, PATIENT_PAUSE, PATIENT_RETRIES, PING_SPACING, PING_WAIT, PINGS, SPACED_PINGS},
};

const FULL_TTL: u8 = 64;

pub struct Prober {
    udp: UdpSocket,
    to: SocketAddr,
    ring: Arc<Ring>,
    /// The TTL and time of each packet that is not answered yet, by nonce.
    pending: HashMap<u64, (u8, SystemTime)>,
    /// Some router quotes too little of a packet to tell which it was, so they must go one at a time.
    terse_router: bool,
}

enum Answer {
    Echo { rtt: Duration, ttl_left: u8 },
    Router { ttl: u8, hop: Hop },
    Rejected,
}

impl Prober {
    pub fn new(keys: &Keys, from: Option<IpAddr>, to: SocketAddr) -> io::Result<Self> {
        let udp = std::net::UdpSocket::bind((from.unwrap_or(crate::address::unspecified(to)), 0))?;
        udp.set_nonblocking(true)?;
        let udp = UdpSocket::from_std(udp)?;
        socket::watch_datagrams(&udp)?;
        socket::watch_errors(&udp)?;
        Ok(Self { udp, to, ring: keys.ring(), pending: HashMap::new(), terse_router: false })
    }

    /// The round trip and the number of routers; `None` if UDP does not get through.
    pub async fn ping(&mut self) -> Option<Trace> {
        let mut echoes: Vec<(Duration, u8)> = Vec::new();
        for sent in 0..PINGS + SPACED_PINGS {
            if sent >= PINGS {
                if is_settled(&echoes, sent - PINGS) {
                    break;
                }
                tokio::time::sleep(PING_SPACING).await;
            }
            self.send(FULL_TTL);
            match self.answer(Instant::now() + PING_WAIT).await {
                Some(Answer::Echo { rtt, ttl_left }) => echoes.push((rtt, ttl_left)),
                Some(Answer::Rejected | Answer::Router { .. }) => break,
                None => {}
            }
        }
        let (rtt, ttl_left) = echoes.into_iter().min()?;
        let count = FULL_TTL.checked_sub(ttl_left).filter(|_| ttl_left > 0);
        let routers = vec![Hop::default(); count.unwrap_or(0).into()];
        Some(Trace { rtt_us: micros(rtt), routers, counted: count.is_some() })
    }

    /// Fills in the addresses of the routers that a ping counted.
    pub async fn name_routers(&mut self, trace: &mut Trace, depth: Depth) {
        let rounds = match depth {
            Depth::Quick if socket::TRACES => 1,
            Depth::Patient if socket::TRACES => 1 + PATIENT_RETRIES,
            _ => 0,
        };
        let (began, wait) = (Instant::now(), HOP_WAIT + Duration::from_micros(trace.rtt_us.into()));
        for round in 0..rounds {
            if silent(trace).is_empty() {
                return;
            } else if round > 0 {
                sleep_until(began + PATIENT_PAUSE * round).await;
            }
            if !self.terse_router {
                self.ask(trace, &silent(trace), wait).await;
            }
            if self.terse_router {
                for ttl in silent(trace) {
                    self.ask(trace, &[ttl], wait).await;
                }
            }
        }
    }

    async fn ask(&mut self, trace: &mut Trace, ttls: &[u8], wait: Duration) {
        self.pending.clear();
        ttls.iter().for_each(|&ttl| self.send(ttl));
        let deadline = Instant::now() + wait;
        while !self.pending.is_empty()
            && let Some(answer) = self.answer(deadline).await
        {
            if let Answer::Router { ttl, hop } = answer {
                trace.routers[usize::from(ttl) - 1] = hop;
            }
        }
    }

    fn send(&mut self, ttl: u8) {
        let udp = SockRef::from(&self.udp);
        let set = if self.to.is_ipv4() { udp.set_ttl_v4(ttl.into()) } else { udp.set_unicast_hops_v6(ttl.into()) };
        let nonce = crate::random_id();
        let packet = Echo { nonce, ..Echo::default() }.seal(&self.ring.echo_keys[0]);
        // Each ICMP error for an earlier packet fails one send.
        for _ in 0..3 {
            let at = SystemTime::now();
            if set.is_ok() && udp.send_to(&packet, &self.to.into()).is_ok() {
                self.pending.insert(nonce, (ttl, at));
                return;
            }
        }
    }

    async fn answer(&mut self, deadline: Instant) -> Option<Answer> {
        let mut buffer = [0; PACKET_BYTES];
        loop {
            let arrival = timeout_at(deadline, socket::receive(&self.udp, &mut buffer)).await.ok()?.ok()?;
            if let Some(answer) = self.interpret(&arrival, &buffer[..arrival.length]) {
                return Some(answer);
            }
        }
    }

    fn interpret(&mut self, arrival: &Arrival, packet: &[u8]) -> Option<Answer> {
        let echo = Echo::open(packet, &self.ring.echo_keys).map(|(echo, _)| echo);
        let since = |sent| arrival.at.duration_since(sent).unwrap_or_default();
        match arrival.kind {
            Kind::Datagram(_) => {
                let echo = echo.filter(|echo| echo.reply)?;
                let (_, sent) = self.pending.remove(&echo.nonce)?;
                Some(Answer::Echo { rtt: since(sent).saturating_sub(echo.held), ttl_left: echo.ttl })
            }
            Kind::Expired => {
                self.terse_router |= echo.is_none();
                let only = self.pending.keys().next().copied().filter(|_| self.pending.len() == 1);
                let (ttl, sent) = self.pending.remove(&echo.map(|echo| echo.nonce).or(only)?)?;
                let hop = Hop { address: Some(arrival.from.ip().into()), rtt_us: micros(since(sent)) };
                Some(Answer::Router { ttl, hop })
            }
            Kind::Rejected => Some(Answer::Rejected),
        }
    }
}

/// Whether the least round trip can be believed: distance gives the same one every time, and a queue does not.
fn is_settled(echoes: &[(Duration, u8)], spaced: u32) -> bool {
    let Some(least) = echoes.iter().map(|&(rtt, _)| rtt).min().filter(|least| DOUBTFUL_RTT.contains(least)) else {
        return true;
    };
    spaced >= 4 && echoes.iter().rev().take(5).all(|&(rtt, _)| rtt <= least.mul_f64(1.1))
}

/// The TTLs at which no router has answered.
fn silent(trace: &Trace) -> Vec<u8> {
    trace.routers.iter().zip(1..).filter(|(hop, _)| hop.address.is_none()).map(|(_, ttl)| ttl).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_trip_that_wavers_is_measured_again() {
        let settled = |ms: &[u64], spaced| {
            is_settled(&ms.iter().map(|&ms| (Duration::from_millis(ms), 60)).collect::<Vec<_>>(), spaced)
        };
        assert!(settled(&[9, 0, 7], 0) && settled(&[20; 7], 4));
        assert!(!settled(&[20; 3], 0) && !settled(&[9, 8, 9, 15, 4, 30, 12], 4));
    }

    async fn ping(responder: Keys, prober: &Keys) -> Option<Trace> {
        let udp = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let address = udp.local_addr().unwrap();
        tokio::spawn(crate::probe::answer_echoes(udp, responder));
        Prober::new(prober, None, address).unwrap().ping().await
    }

    #[tokio::test]
    async fn loopback_has_no_routers() {
        let keys = Keys::parse(&Keys::generate()).unwrap();
        let trace = ping(keys.clone(), &keys).await.unwrap();
        assert_eq!((trace.routers.len(), trace.counted), (0, socket::TRACES));
    }

    #[tokio::test]
    async fn another_group_gets_no_answer() {
        let keys = || Keys::parse(&Keys::generate()).unwrap();
        assert_eq!(ping(keys(), &keys()).await, None);
    }
}
