//! Choosing the congestion control of the sockets that send files or live data, and of the probes that stand for them.
//!
//! CUBIC and Reno take each lost packet for congestion, so on a long path with a little loss they fill a fraction of
//! it. BBR does not. Linux lets an unprivileged socket choose only what `net.ipv4.tcp_allowed_congestion_control` lists.
//!
//! On a short path it is the other way round. BBR sizes its window by the least round trip, so it nearly stops when
//! acknowledgements wait in a queue, as they do on every relay's full uplink.

use std::sync::Once;

use socket2::SockRef;
use tokio::net::TcpStream;

use super::tcp_info::TcpInfo;
use crate::tuning::LONG_PATH;

/// What a connection's sender has got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Congestion {
    /// What suits its path.
    Suited,
    /// The path is long, and the kernel refuses BBR.
    LossBased,
}

impl Congestion {
    /// Asks for BBR on a long path, and for CUBIC on a short one.
    pub fn choose(stream: &TcpStream) -> Self {
        let socket = SockRef::from(stream);
        if TcpInfo::read(&socket).is_some_and(|info| info.least_rtt < LONG_PATH) {
            // Reno is always allowed, and does as well here.
            let _granted = ask_for(&socket, "cubic") || ask_for(&socket, "reno");
            return Self::Suited;
        }
        if ask_for(&socket, "bbr") { Self::Suited } else { Self::LossBased }
    }

    /// Tells the operator, once, if files have to do without BBR.
    pub fn warn_if_loss_based(self) {
        static WARNED: Once = Once::new();
        if self == Self::LossBased {
            WARNED.call_once(|| {
                tracing::warn!(
                    "the kernel refuses BBR, so files cross long paths on several connections instead; to allow it, \
                     load the tcp_bbr module and add bbr to net.ipv4.tcp_allowed_congestion_control"
                );
            });
        }
    }
}

#[cfg(target_os = "linux")]
fn ask_for(socket: &SockRef, algorithm: &str) -> bool {
    socket.set_tcp_congestion(algorithm.as_bytes()).is_ok()
}

#[cfg(not(target_os = "linux"))]
fn ask_for(_: &SockRef, _: &str) -> bool {
    false
}
