//! What a node costs while there is no stream.

use std::{
    thread,
    time::{Duration, Instant},
};

use crate::{
    harness::names,
    lab::{Family, Lab, Net, TWO_SITES},
    nats,
    report::{at_most, median, table},
    usage::{Cpu, resident_megabytes},
};

const PERIOD: Duration = Duration::from_secs(5);
const PERIODS: usize = 5;

pub fn run() {
    let (lab, net) = (Lab::start(TWO_SITES, Family::V4, &[]), Net::build(TWO_SITES, Family::V4));
    let servers = nats::site_servers(&net);
    let (leaf, server) = &servers[1];
    lab.surveyed();
    let cluster = &lab.status(&lab.hosts[0])["clusters"][0];
    let (leader, supernodes) = (cluster["leader"].as_str().unwrap(), names(&cluster["supernodes"]));
    let follower = supernodes.iter().find(|host| *host != leader).unwrap();
    let member = names(&cluster["members"]).into_iter().find(|host| !supernodes.contains(host)).unwrap();
    let node = |role, host| (role, &lab.net, host, lab.process(host));
    let watched = [
        node("Member", member.as_str()),
        node("Supernode", follower),
        node("Leader", leader),
        ("nats-server, a leaf node", &net, leaf, server.id()),
    ];
    let sample = || {
        watched.map(|(_, net, host, process)| {
            let router = format!("r{}", &host[..1]);
            let bytes = net.sent_bytes(host, &router) + net.sent_bytes(&router, host);
            (Instant::now(), [Cpu::of_process(process).used().as_secs_f64() * 100.0, bytes as f64])
        })
    };
    let samples = [(); PERIODS + 1].map(|()| {
        thread::sleep(PERIOD);
        sample()
    });
    let rows = watched.iter().enumerate().map(|(index, (role, _, _, process))| {
        let [percent, bytes] = [0, 1].map(|figure| {
            median(samples.windows(2).map(|pair| {
                let ((began, before), (ended, after)) = (pair[0][index], pair[1][index]);
                (after[figure] - before[figure]) / (ended - began).as_secs_f64()
            }))
        });
        let megabytes = resident_megabytes(*process);
        let target = match index {
            0 => format!("CPU {}; memory {}", at_most(percent, 0.5), at_most(megabytes, 30.0)),
            _ => "none".into(),
        };
        format!("{role} | {percent:.2} | {megabytes:.1} | {bytes:.0} | {target}")
    });
    table("Idle | CPU, % of a core | Memory, MB | Traffic, bytes/s | Target", rows);
}
