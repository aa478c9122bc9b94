//! The UDP echo: its packet, and the responder on the node's own port.
//!
//! A reply is the size of its request and needs the group key, so the port is of no use as an amplifier.

use std::time::Duration;

use tokio::net::UdpSocket;

use super::{Arrival, Kind, socket};
use crate::Keys;

const BODY_BYTES: usize = 16;
pub const PACKET_BYTES: usize = BODY_BYTES + blake3::OUT_LEN;
const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Echo {
    pub reply: bool,
    /// In a reply, the TTL that the request had left; zero if unknown.
    pub ttl: u8,
    /// In a reply, how long the responder held the request.
    pub held: Duration,
    pub nonce: u64,
}

impl Echo {
    pub fn seal(&self, key: &[u8; 32]) -> [u8; PACKET_BYTES] {
        let mut packet = [0; PACKET_BYTES];
        packet[..3].copy_from_slice(&[VERSION, self.reply.into(), self.ttl]);
        packet[4..8].copy_from_slice(&u32::try_from(self.held.as_nanos()).unwrap_or(u32::MAX).to_be_bytes());
        packet[8..BODY_BYTES].copy_from_slice(&self.nonce.to_be_bytes());
        let tag = blake3::keyed_hash(key, &packet[..BODY_BYTES]);
        packet[BODY_BYTES..].copy_from_slice(tag.as_bytes());
        packet
    }

    /// Gives the echo and the key that it was sealed with.
    pub fn open<'a>(packet: &[u8], keys: &'a [[u8; 32]]) -> Option<(Self, &'a [u8; 32])> {
        let (body, tag) = packet.split_first_chunk::<BODY_BYTES>()?;
        // Comparing a `Hash` takes constant time.
        let key = keys.iter().find(|key| body[0] == VERSION && blake3::keyed_hash(key, body) == *tag)?;
        let held = Duration::from_nanos(u32::from_be_bytes(body[4..8].try_into().ok()?).into());
        let nonce = u64::from_be_bytes(body[8..].try_into().ok()?);
        Some((Self { reply: body[1] != 0, ttl: body[2], held, nonce }, key))
    }
}

pub async fn answer_echoes(udp: UdpSocket, keys: Keys) {
    if let Err(error) = socket::watch_datagrams(&udp) {
        tracing::warn!(%error, "probes of this host cannot count routers");
    }
    let mut buffer = [0; PACKET_BYTES + 1];
    loop {
        let Ok(Arrival { length, from, at, kind: Kind::Datagram(ttl) }) = socket::receive(&udp, &mut buffer).await
        else {
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        let ring = keys.ring();
        if let Some((Echo { reply: false, nonce, .. }, key)) = Echo::open(&buffer[..length], &ring.echo_keys) {
            let reply = Echo { reply: true, ttl: ttl.unwrap_or(0), held: at.elapsed().unwrap_or_default(), nonce };
            // The prober asks again.
            let _ = socket2::SockRef::from(&udp).send_to(&reply.seal(key), &from.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_packet_under_a_known_key_opens() {
        let echo = Echo { reply: true, ttl: 61, held: Duration::from_nanos(1234), nonce: 99 };
        let (packet, keys) = (echo.seal(&[2; 32]), [[1; 32], [2; 32]]);
        assert_eq!(Echo::open(&packet, &keys), Some((echo, &keys[1])));
        assert_eq!(Echo::open(&packet, &keys[..1]), None);
        for at in 0..PACKET_BYTES {
            let mut changed = packet;
            changed[at] ^= 1;
            assert_eq!((Echo::open(&changed, &keys), Echo::open(&packet[..at], &keys)), (None, None));
        }
    }
}
