//! End-to-end tests: every node, sender and receiver is a process of the real binary, on loopback.

mod bad_input;
mod broadcast;
mod browser;
mod chunks;
mod delivery;
mod discovery;
mod faults;
mod ffmpeg;
mod fleet;
mod gateway;
mod harness;
mod http;
mod live;
mod operations;
mod standby;
mod storage;
#[path = "../support/mod.rs"]
mod support;
mod truth;
mod udp;
mod upgrade;
mod versions;
