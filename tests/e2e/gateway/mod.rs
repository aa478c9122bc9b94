//! The gateway, between plain HTTP clients and origins that the tests start.

mod access;
mod client;
mod group;
mod live;
mod origin;
mod origins;
mod published;
mod registry;

use client::Gateway;
use origin::Origin;

use crate::harness::Group;

/// Adds a node whose origins `o` and `registry` are both this one.
fn add(group: &mut Group, host: &str, origin: &Origin, flags: &[&str]) -> Gateway {
    let origins = format!("o={0},registry={0}", origin.url);
    group.add(host, &[&["--gateway", "0", "--origin", &origins], flags].concat());
    Gateway::of(group.node(host))
}

fn start<const N: usize>(hosts: [&str; N], origin: &Origin) -> (Group, [Gateway; N]) {
    let mut group = Group::new();
    let gateways = hosts.map(|host| add(&mut group, host, origin, &["--http", "0"]));
    group.settle();
    (group, gateways)
}
