//! `treecast sim`, as a user runs it.

use std::{
    fs,
    path::Path,
    process::{Command, Output},
};

const SMALL: &str = "hosts = 9\n[group]\njoin_s = 1\nsettle_s = 10\n[stream]\nseconds = 5\n";

fn sim(folder: &Path, scenario: &[u8], flags: &str) -> Output {
    fs::write(folder.join("mine.toml"), scenario).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_treecast"));
    command.current_dir(folder).args(["sim", "mine.toml"]).args(flags.split_whitespace()).output().unwrap()
}

#[test]
fn separate_processes_agree_however_the_scenario_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let json = |scenario: &[u8]| -> serde_json::Value {
        serde_json::from_slice(&sim(folder.path(), scenario, "--json").stdout).unwrap()
    };
    let clean = json(SMALL.as_bytes());
    assert_eq!((&clean["hosts"], &clean["delivered_fraction"]), (&9.into(), &1.0.into()));
    let windows = format!("\u{feff}{}\r\n\r\n", SMALL.replace('\n', "\r\n"));
    assert_eq!(json(windows.as_bytes()), clean);
    assert_eq!(json(&windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), clean);
}

#[test]
fn a_misspelt_key_exits_2_with_its_line() {
    let output = sim(tempfile::tempdir().unwrap().path(), SMALL.replace("settle_s", "setle_s").as_bytes(), "");
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(2) && error.contains("mine.toml: line 4: unknown field `setle_s`"), "{error}");
}

#[test]
fn a_sweep_writes_a_row_for_each_run_and_a_report_that_keeps_names_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let links = ["<b>", "two"].map(|host| format!(r#"{{"a": "{host}", "b": "r", "delay_ms": 1, "mbps": 50}}"#));
    fs::write(folder.path().join("n.json"), format!(r#"{{"hosts": ["<b>", "two"], "links": [{}]}}"#, links.join(",")))
        .unwrap();
    let flags = "--network n.json --seeds 2 --set stream.rate_mbps=1,2 --csv out.csv --report out.html";
    assert!(sim(folder.path(), SMALL.as_bytes(), flags).status.success());
    let [csv, page] = ["out.csv", "out.html"].map(|file| fs::read_to_string(folder.path().join(file)).unwrap());
    let rates: Vec<_> = csv.lines().filter_map(|row| row.split(',').next()).collect();
    assert_eq!(rates, ["stream.rate_mbps", "1", "1", "2", "2"]);
    assert!(page.contains("&lt;b&gt;") && !page.contains("<b>"));
    let tree_of_clusters = page.split("<h2>").find(|section| section.starts_with("The tree of clusters")).unwrap();
    assert!(tree_of_clusters.contains(" ×2</text>"), "{tree_of_clusters}");
}

#[test]
fn a_broken_invariant_exits_1_with_the_command_that_replays_it() {
    // No link carries this file in that time.
    let flags = "--seed 3 --set stream.megabytes=900 --set stream.seconds=20";
    let output = sim(tempfile::tempdir().unwrap().path(), SMALL.as_bytes(), flags);
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.code() == Some(1) && error.contains(&format!("replay: treecast sim mine.toml --hosts 9 {flags}")),
        "{error}"
    );
}

#[test]
fn a_table_keeps_its_own_hosts_and_a_cap_counts_in_the_bandwidth() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("n.csv"), "a,b,delay_ms,mbps\nx,r,1,50\ny,r,1,50\n").unwrap();
    let output = sim(folder.path(), SMALL.as_bytes(), "--network n.csv --set group.upload_mbps=7 --json");
    let outcome: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let figures = ["hosts", "bandwidth_mbps", "optimal_bandwidth_mbps", "central_bandwidth_mbps"]
        .map(|field| outcome[field].as_f64());
    assert_eq!(figures, [2.0, 7.0, 7.0, 7.0].map(Some));
}

#[test]
fn a_run_that_tested_nothing_says_so() {
    let scenario = format!("{SMALL}[[fault]]\nat_s = 1\nkind = 'kill'\nwho = 'relays'");
    let output = sim(tempfile::tempdir().unwrap().path(), scenario.as_bytes(), "--set group.receiver_share=0");
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(error.contains("the fault at 1 s hit nobody") && error.contains("no receiver"), "{error}");
}
