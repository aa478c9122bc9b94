//! `status --network` and `infer` give files that `plan` reads.

use serde_json::Value;

use crate::harness::Group;

fn plan(group: &Group, network: &[u8]) -> String {
    group.write("network.json", network);
    String::from_utf8(group.spawn(&["plan", "network.json"]).succeeds()).unwrap()
}

#[test]
fn a_running_group_exports_a_network_that_plan_spans() {
    let group = Group::of(&["a0", "a1", "b0", "b1"]);
    let network = group.run("b1", &["status", "--network"]).succeeds();
    let file: Value = serde_json::from_slice(&network).unwrap();
    assert_eq!(file["hosts"], serde_json::json!(["a0", "a1", "b0", "b1"]));
    assert_eq!(file["host_settings"]["b0"]["zone"], "test/b");
    let plan = plan(&group, &network);
    assert!(group.alive().iter().all(|host| plan.contains(host)), "{plan}");
}

#[test]
fn saved_traces_become_a_network_and_other_files_are_refused() {
    let group = Group::new();
    group.write("whole", include_str!("../../underlay/tests/traces/linux.txt"));
    group.write("short", "traceroute to 203.0.113.5 (203.0.113.5)\n 1  192.0.2.1  1.0 ms\n 2  * * *\n");
    let mut infer = group.spawn(&["infer", "origin=whole", "origin=short"]);
    assert!(plan(&group, &infer.succeeds()).contains("203.0.113.9"));
    assert!(infer.log().contains("warning: short: a trace never reached 203.0.113.5"), "{}", infer.log());
    group.spawn(&["infer", "whole", "network.json"]).fails(2, "network.json: the file holds no trace");
    group.spawn(&["infer", "a=missing"]).fails(2, "missing");
}
