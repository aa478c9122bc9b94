//! Conversions between wire addresses and the standard library's.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::{Contact, Ip};

impl From<IpAddr> for Ip {
    fn from(address: IpAddr) -> Self {
        let bits = match address {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
            IpAddr::V6(v6) => v6.to_bits(),
        };
        Self { high: (bits >> 64) as u64, low: bits as u64 }
    }
}

impl From<Ip> for IpAddr {
    fn from(ip: Ip) -> Self {
        Ipv6Addr::from_bits(u128::from(ip.high) << 64 | u128::from(ip.low)).to_canonical()
    }
}

impl Contact {
    /// Port zero marks a host that can only dial out.
    pub fn new(id: u64, address: SocketAddr) -> Self {
        let ip = Ip::from(address.ip());
        Self { id, ip_high: ip.high, ip_low: ip.low, port: address.port().into() }
    }

    /// Where the host listens.
    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(Ip { high: self.ip_high, low: self.ip_low }.into(), self.port as u16)
    }

    /// Whether others can open a connection to the host.
    pub fn dialable(&self) -> bool {
        self.port != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_families_survive_the_wire() {
        for text in ["127.0.0.9:7400", "[::1]:1"] {
            let address: SocketAddr = text.parse().unwrap();
            assert_eq!(Contact::new(7, address).address(), address);
        }
    }
}
