//! UDP inputs and outputs, written as ffmpeg and VLC write them.

mod address;
mod drops;
mod socket;

pub use address::UdpAddress;
pub use drops::Drops;
pub use socket::{Listener, open_sender};
