//! Choosing the congestion control of the sockets that send files, and of the probes that stand for them.
//!
//! CUBIC and Reno take each lost packet for congestion, so on a long path with a little loss they fill a fraction of
//! it. BBR does not. Linux lets an unprivileged socket choose only what `net.ipv4.tcp_allowed_congestion_control` lists.
//!
//! On a short path it is the other way round. BBR sizes its window by the least round trip, so it nearly stops when
//! acknowledgements wait in a queue, as they do on every relay's full uplink.

use std::{sync::Once, time::Duration};

use socket2::Socket;

use super::tcp_info::TcpInfo;

/// What a connection's sender has got.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Congestion {
    /// What suits its path.
    Suited,
    /// The path is long, and the kernel refuses BBR.
    LossBased,
}

impl Congestion {
    /// Asks for BBR if the round trip is at least `long_path`, and for CUBIC if not.
    pub fn choose(socket: &Socket, long_path: Duration) -> Self {
        if TcpInfo::read(socket).is_some_and(|info| info.least_rtt < long_path) {
            // Reno is always allowed, and does as well here.
            let _granted = ask_for(socket, "cubic") || ask_for(socket, "reno");
            return Self::Suited;
        }
        if ask_for(socket, "bbr") { Self::Suited } else { Self::LossBased }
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
fn ask_for(socket: &Socket, algorithm: &str) -> bool {
    socket.set_tcp_congestion(algorithm.as_bytes()).is_ok()
}

#[cfg(not(target_os = "linux"))]
fn ask_for(_: &Socket, _: &str) -> bool {
    false
}
