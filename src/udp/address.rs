//! `udp://[SOURCE@][HOST]:PORT[?OPTION=VALUE&…]`

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs},
    str::FromStr,
};

/// The largest payload of a datagram over IPv4.
const MAX_PACKET_BYTES: usize = 65_507;
/// ffmpeg's options that tune only ffmpeg itself. They are passed over, so that one URL serves both programs.
const FFMPEGS_OWN: [&str; 8] =
    ["fifo_size", "overrun_nonfatal", "reuse", "reuse_socket", "connect", "timeout", "bitrate", "burst_bits"];

#[derive(Clone, Debug, PartialEq)]
pub struct UdpAddress {
    pub address: SocketAddr,
    /// Where a multicast group is joined or sent to.
    pub interface: Option<Interface>,
    /// If there are any, an input takes only what these hosts send.
    pub sources: Vec<IpAddr>,
    /// How many routers an output's datagrams may cross.
    pub ttl: Option<u8>,
    /// The size in which an output sends bytes that came with no boundaries of their own.
    pub packet_bytes: Option<usize>,
    /// An input's receive buffer.
    pub buffer_bytes: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Interface {
    Named(String),
    /// The one that has this address.
    At(IpAddr),
}

impl FromStr for UdpAddress {
    type Err = String;

    /// Takes what follows `udp://`.
    fn from_str(text: &str) -> Result<Self, String> {
        let (place, options) = text.split_once('?').unwrap_or((text, ""));
        let (source, place) = place.split_once('@').unwrap_or(("", place));
        let mut udp = Self {
            address: resolve(place.trim_end_matches('/'))?,
            interface: None,
            sources: if source.is_empty() { Vec::new() } else { parse_ips(source)? },
            ttl: None,
            packet_bytes: None,
            buffer_bytes: None,
        };
        for option in options.split('&').filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            udp.set(name, value).map_err(|reason| format!("the UDP option {name}: {reason}"))?;
        }
        if udp.sources.iter().any(|source| source.is_ipv4() != udp.address.is_ipv4()) {
            return Err("a UDP source must be of the address's own IP version".into());
        }
        Ok(udp)
    }
}

impl UdpAddress {
    fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        match name {
            "localaddr" | "interface" if value.is_empty() => {
                return Err("expected an interface's name or address".into());
            }
            "localaddr" | "interface" => {
                self.interface = Some(parse_ip(value).map_or_else(|_| Interface::Named(value.into()), Interface::At));
            }
            "sources" => self.sources.extend(parse_ips(value)?),
            "ttl" => self.ttl = Some(value.parse().map_err(|_| "expected a number from 0 to 255")?),
            "pkt_size" => self.packet_bytes = Some(parse_size(value, MAX_PACKET_BYTES)?),
            "buffer_size" => self.buffer_bytes = Some(parse_size(value, 1 << 30)?),
            _ if FFMPEGS_OWN.contains(&name) => {}
            _ => return Err("it is not one of interface, localaddr, sources, ttl, pkt_size and buffer_size".into()),
        }
        Ok(())
    }
}

fn resolve(place: &str) -> Result<SocketAddr, String> {
    let found = match place.strip_prefix(':') {
        Some(port) => port.parse().ok().map(|port| SocketAddr::from((Ipv4Addr::UNSPECIFIED, port))),
        None => place.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6)),
    };
    found.filter(|address| address.port() != 0).ok_or("expected udp://IP:PORT, udp://:PORT or udp://@GROUP:PORT".into())
}

fn parse_ip(text: &str) -> Result<IpAddr, String> {
    text.trim_matches(['[', ']']).parse().map_err(|_| format!("{text:?} is not an IP address"))
}

fn parse_ips(text: &str) -> Result<Vec<IpAddr>, String> {
    text.split(',').map(parse_ip).collect()
}

fn parse_size(text: &str, most: usize) -> Result<usize, String> {
    text.parse().ok().filter(|bytes| (1..=most).contains(bytes)).ok_or(format!("expected from 1 to {most} bytes"))
}

impl fmt::Display for UdpAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "udp://{}", self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> UdpAddress {
        text.parse().unwrap()
    }

    #[test]
    fn every_spelling_gives_its_address() {
        for (text, address) in [
            (":5000", "0.0.0.0:5000"),
            ("@:5000", "0.0.0.0:5000"),
            ("@239.1.2.3:5000", "239.1.2.3:5000"),
            ("@[ff3e::1]:5000/", "[ff3e::1]:5000"),
            ("127.0.0.1:5000?pkt_size=1316&fifo_size=1000000&overrun_nonfatal=1", "127.0.0.1:5000"),
        ] {
            assert_eq!(parse(text).address.to_string(), address, "{text}");
        }
    }

    #[test]
    fn a_source_is_named_before_the_group_or_as_an_option() {
        assert_eq!(parse("192.0.2.1@232.1.2.3:5000"), parse("232.1.2.3:5000?sources=192.0.2.1"));
        assert_eq!(parse("232.1.2.3:5000?sources=192.0.2.1,192.0.2.2").sources.len(), 2);
    }

    #[test]
    fn an_option_that_would_be_ignored_is_refused_by_its_name() {
        for (text, words) in [
            (":5000?block=192.0.2.1", "block"),
            (":5000?ttl=300", "ttl"),
            (":5000?pkt_size=0", "pkt_size"),
            ("@239.1.2.3", "PORT"),
            ("[::1]@239.1.2.3:5000", "IP version"),
        ] {
            assert!(text.parse::<UdpAddress>().unwrap_err().contains(words), "{text}");
        }
    }
}
