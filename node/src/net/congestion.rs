//! Asking for BBR on the sockets that send files, and on the probes that stand for them.
//!
//! CUBIC and Reno take each lost packet for congestion, so on a long path with a little loss they fill a fraction of
//! it. BBR does not. Linux lets an unprivileged socket choose only what `net.ipv4.tcp_allowed_congestion_control` lists.

use std::sync::Once;

use tokio::net::TcpStream;

/// How a connection's sender reacts to loss.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Congestion {
    Bbr,
    LossBased,
}

impl Congestion {
    /// Asks for BBR, and says what the socket has.
    pub fn choose(stream: &TcpStream) -> Self {
        #[cfg(target_os = "linux")]
        if socket2::SockRef::from(stream).set_tcp_congestion(b"bbr").is_ok() {
            return Self::Bbr;
        }
        Self::LossBased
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
