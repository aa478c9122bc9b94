//! End-to-end tests: every node, sender and receiver is a process of the real binary, on loopback.

mod bad_input;
mod delivery;
mod discovery;
mod faults;
mod ffmpeg;
mod fleet;
mod harness;
mod live;
mod udp;
