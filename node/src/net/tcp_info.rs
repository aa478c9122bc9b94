//! The kernel's view of a TCP connection.

use std::time::Duration;

use socket2::Socket;

/// It counts data that arrived out of order, or while the process was not running.
#[derive(Clone, Copy)]
pub struct TcpInfo {
    in_order_bytes: u64,
    segments: u32,
    segment_bytes: u32,
    out_of_order: bool,
    pub least_rtt: Duration,
    /// The smoothed round trip, with whatever queues are on the way.
    pub rtt: Duration,
    /// All that the peer has acknowledged.
    pub acked_bytes: u64,
    /// All the packets with data that were sent, and those among them that were repeats.
    pub sent_packets: u32,
    pub resent_packets: u32,
}

impl TcpInfo {
    pub fn bytes_since(&self, before: &Self) -> u64 {
        match self.out_of_order {
            true => u64::from(self.segments.wrapping_sub(before.segments)) * u64::from(self.segment_bytes),
            false => self.in_order_bytes - before.in_order_bytes,
        }
    }

    #[cfg(target_os = "linux")]
    #[allow(unsafe_code, reason = "no safe wrapper reads TCP_INFO")]
    pub fn read(socket: &Socket) -> Option<Self> {
        use std::os::fd::AsRawFd;

        use nix::libc;
        // `struct tcp_info` up to `tcpi_rcv_ooopack`, from Linux 5.4. The C libraries' own copies are shorter.
        let mut info = [0_u8; 228];
        let mut length = info.len() as libc::socklen_t;
        // SAFETY: the descriptor is open, and the kernel writes at most `length` bytes to `info`.
        let status = unsafe {
            libc::getsockopt(socket.as_raw_fd(), libc::SOL_TCP, libc::TCP_INFO, info.as_mut_ptr().cast(), &mut length)
        };
        let info = info.get(..length as usize).filter(|_| status == 0)?;
        let word = |offset: usize| Some(u32::from_ne_bytes(*info.get(offset..)?.first_chunk()?));
        Some(Self {
            segment_bytes: word(20)?,
            in_order_bytes: u64::from_ne_bytes(*info.get(128..)?.first_chunk()?),
            least_rtt: Duration::from_micros(word(148)?.into()),
            rtt: Duration::from_micros(word(68)?.into()),
            acked_bytes: u64::from_ne_bytes(*info.get(120..)?.first_chunk()?),
            sent_packets: word(156)?,
            resent_packets: word(100)?,
            segments: word(152)?,
            out_of_order: word(224)? > 0,
        })
    }

    #[cfg(not(target_os = "linux"))]
    pub fn read(_: &Socket) -> Option<Self> {
        None
    }
}
