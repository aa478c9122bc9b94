//! `treecast plan` and `treecast figures`, as users run them.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

/// Two sites of two hosts, each 10 Mbit/s from the source and from each other.
fn triangle() -> Value {
    let access = [("s", "r0"), ("a1", "ra"), ("a2", "ra"), ("b1", "rb"), ("b<2>", "rb")].map(|ends| (ends, 1, 100));
    let core = [("r0", "ra"), ("r0", "rb"), ("ra", "rb")].map(|ends| (ends, 10, 10));
    let link = |&((a, b), delay_ms, mbps): &((&str, &str), u32, u32)| json!({"a": a, "b": b, "delay_ms": delay_ms, "mbps": mbps});
    json!({"hosts": ["s", "a1", "a2", "b1", "b<2>"], "links": access.iter().chain(&core).map(link).collect::<Vec<_>>()})
}

/// A folder of the test's own that holds `net.json`.
struct Folder(PathBuf);

impl Folder {
    fn new(name: &str, network: &Value) -> Self {
        let folder = Self(Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("plan-{name}-{}", std::process::id())));
        std::fs::create_dir_all(&folder.0).unwrap();
        folder.write("net.json", network.to_string());
        folder
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.0.join(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.join(name)).unwrap()
    }

    /// Standard output and standard error of a command that must exit with `status`.
    fn run(&self, arguments: &str, status: i32) -> (String, String) {
        let output = Command::new(env!("CARGO_BIN_EXE_treecast"))
            .args(arguments.split(' '))
            .current_dir(&self.0)
            .output()
            .unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(output.status.code(), Some(status), "{arguments}: {errors}");
        (out, errors)
    }

    fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.run(&format!("plan --json --effort 1 {arguments}"), 0).0).unwrap()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

#[test]
fn a_plan_has_its_figures_its_bound_and_its_bottlenecks() {
    let folder = Folder::new("figures", &triangle());
    let plan = folder.json("net.json --dot t.dot --svg t.svg");
    let expected =
        json!({"bandwidth_mbps": 10.0, "bound_mbps": 10.0, "max_stress": 2, "mean_delay_ms": 13.0, "depth": 2});
    expected.as_object().unwrap().iter().for_each(|(field, value)| assert_eq!(&plan[field], value, "{field}"));
    assert!((plan["mean_rdp"].as_f64().unwrap() - 13.0 / 12.0).abs() < 1e-9);
    assert_eq!(plan["mean_stress"], 10.0 / 9.0);
    assert_eq!(plan["trees"][0]["parents"].as_object().unwrap().len(), 4);
    assert_eq!(plan["bottlenecks"][0], json!({"kind": "link", "a": "r0", "b": "ra", "mbps": 10.0, "copies": 1}));

    let table = folder.run("plan net.json", 0).0;
    assert!(
        table.contains("10 Mbit/s, which is proven to be the most") && table.contains("r0 -> ra: 1 copy on 10 Mbit/s"),
        "{table}"
    );
    assert_eq!(folder.read("t.dot").matches("penwidth=3").count(), 2);
    let svg = folder.read("t.svg");
    assert!(svg.contains("b&lt;2&gt;") && svg.matches(r#"stroke-width="4""#).count() == 2);
}

#[test]
fn names_stay_text_in_the_table_and_the_pictures() {
    let name = "a\"];\\\u{1b}[2J\n<x>";
    let network = json!({"hosts": [name, "b"], "links": [{"a": name, "b": "b", "delay_ms": 1, "mbps": 5}]});
    let folder = Folder::new("names", &network);
    let table = folder.run("plan net.json --dot t.dot --svg t.svg", 0).0;
    let (dot, svg) = (folder.read("t.dot"), folder.read("t.svg"));
    assert!([&table, &dot, &svg].iter().all(|text| !text.contains('\u{1b}') && !text.contains("\n<x>")), "{table}");
    assert!(table.contains(r#"a"];\\u{1b}[2J\u{a}<x>"#) && !svg.contains("<x>"), "{table}");
    assert!(dot.contains(r#"  "a\"];\\\\u{1b}[2J\\u{a}<x>" -> "b""#), "{dot}");
}

#[test]
fn stripes_beat_the_bound_on_a_single_tree() {
    let plan = Folder::new("stripes", &triangle()).json("net.json --trees 2");
    assert_eq!([&plan["bandwidth_mbps"], &plan["striped_bound_mbps"], &plan["bound_mbps"]], [20.0, 20.0, 10.0]);
    assert_eq!(plan["trees"].as_array().unwrap().len(), 2);
}

#[test]
fn the_best_mix_has_weights_and_a_bound_for_any_mix() {
    let mut network = triangle();
    network["links"][6]["mbps"] = json!(4);
    let folder = Folder::new("mix", &network);
    let plan = folder.json("net.json --trees best --dot t.dot --svg t.svg");
    let near = |value: &Value, expected: f64| (value.as_f64().unwrap() - expected).abs() < 1e-6;
    assert!(near(&plan["bandwidth_mbps"], 14.0) && near(&plan["mix_bound_mbps"], 14.0), "{plan}");
    assert_eq!(plan["bound_mbps"], 10.0);
    let trees = plan["trees"].as_array().unwrap();
    assert!(trees.len() == 2 && near(&trees[0]["mbps"], 10.0) && near(&trees[1]["share"], 4.0 / 14.0), "{plan}");
    assert!(trees.iter().all(|tree| tree["parents"].as_object().unwrap().len() == 4));
    assert!(near(&plan["bottlenecks"][0]["load_mbps"], 10.0), "{plan}");

    let table = folder.run("plan net.json --trees best", 0).0;
    assert!(
        table.contains("14 Mbit/s, which is proven to be the most for any mix") && table.contains("71.4%"),
        "{table}"
    );
    assert!(folder.read("t.dot").contains("tree 2: 4 Mbit/s") && folder.read("t.svg").contains("Tree 1: 10 Mbit/s"));
}

#[test]
fn a_mix_keeps_to_caps_on_children_or_says_that_it_cannot() {
    let folder = Folder::new("mix-caps", &triangle());
    for tree in folder.json("net.json --trees best --max-children 1")["trees"].as_array().unwrap() {
        let parents = tree["parents"].as_object().unwrap().values().map(Value::to_string);
        assert_eq!(parents.collect::<std::collections::BTreeSet<_>>().len(), 4, "{tree}");
    }
    let mut network = triangle();
    network["host_settings"] = json!({"s": {"max_children": 3}});
    folder.write("capped.json", network.to_string());
    let error = folder.run("plan capped.json --trees best --max-children 0", 1).1;
    assert!(error.contains("children of s: 4 copies, capped at 3"), "{error}");
}

#[test]
fn a_mix_with_no_bandwidths_has_shares_and_no_rates() {
    let mut network = triangle();
    for link in network["links"].as_array_mut().unwrap() {
        link.as_object_mut().unwrap().remove("mbps");
    }
    let plan = Folder::new("mix-routes", &network).json("net.json --trees best");
    assert_eq!([&plan["bandwidth_mbps"], &plan["mix_bound_mbps"], &plan["trees"][0]["mbps"]], [&Value::Null; 3]);
    assert_eq!(plan["trees"][0]["share"], 1.0);
    assert!(plan["assumptions"].to_string().contains("equally wide"), "{plan}");
}

#[test]
fn a_rate_out_of_reach_fails_with_the_best_rate_and_the_links_in_the_way() {
    let folder = Folder::new("rate", &triangle());
    assert_eq!(folder.json("net.json --rate 5")["mean_delay_ms"], 12.0);
    let (plan, error) = folder.run("plan net.json --rate 11 --json", 1);
    assert!(error.contains("no tree can carry 11 Mbit/s; the best rate is 10 Mbit/s. In the way: r0 -> r"), "{error}");
    assert_eq!(serde_json::from_str::<Value>(&plan).unwrap()["overloaded"].as_array().unwrap().len(), 2);
}

#[test]
fn a_comparison_runs_every_algorithm_within_the_caps() {
    let mut network = triangle();
    network["host_settings"] = json!({"a1": {"receive_only": true}, "s": {"max_children": 3}});
    let folder = Folder::new("compare", &network);
    let comparison = folder.json("net.json --compare");
    let plans = comparison["plans"].as_array().unwrap();
    assert_eq!(
        plans.iter().map(|plan| &plan["algorithm"]).collect::<Vec<_>>(),
        ["best", "paper", "narada", "overcast", "tag", "zones", "star"]
    );
    for plan in plans {
        let children =
            |host| plan["trees"][0]["parents"].as_object().unwrap().values().filter(|parent| *parent == host).count();
        assert!(children("a1") == 0 && children("s") <= 3, "{plan}");
    }
    assert_eq!((&plans[0]["bandwidth_mbps"], &plans[6]["bandwidth_mbps"]), (&json!(10.0), &json!(5.0)));
    assert!(folder.run("plan net.json --compare", 0).0.starts_with("ALGORITHM"));
}

#[test]
fn a_saved_network_and_plan_give_the_same_tree_again() {
    let folder = Folder::new("previous", &json!({}));
    let first = folder.json("transit-stub --hosts 12 --seed 3 --save-network saved.json");
    folder.write("first.json", first.to_string());
    let again = folder.json("saved.json --previous first.json");
    assert_eq!(
        (&again["moved"], &again["trees"], &again["mean_delay_ms"]),
        (&json!(0), &first["trees"], &first["mean_delay_ms"])
    );
}

#[test]
fn a_spreadsheet_of_routers_gets_hosts_and_falls_back_on_stress() {
    let folder = Folder::new("sheet", &json!({}));
    let sheet = "\u{feff}Backbone\r\nFrom;To;Delay\r\nKöln;Bonn;0,5\r\nBonn;Mainz;1,25\r\nMainz;Köln;2\r\n";
    folder.write("links.csv", sheet.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let plan = folder.json("links.csv --hosts 6 --source h5");
    assert_eq!(
        (&plan["objective"], &plan["bandwidth_mbps"], &plan["source"]),
        (&json!("stress"), &Value::Null, &json!("h5"))
    );
    assert_eq!([&plan["max_stress"], &plan["bound_stress"]], [1, 1]);
    assert!(folder.run("plan links.csv", 2).1.contains("--hosts N"));
    assert!(folder.run("plan links.csv --hosts 6 --rate 1", 2).1.contains("--rate needs bandwidths"));
}

#[test]
fn bad_input_exits_2_with_the_file_the_place_and_the_cause() {
    let folder = Folder::new("bad", &triangle());
    let (mut negative, mut island) = (triangle(), triangle());
    negative["links"][3]["delay_ms"] = json!(-1);
    island["hosts"][4] = json!("lost");
    folder.write("negative.json", negative.to_string());
    folder.write("island.json", island.to_string());
    for (arguments, cause) in [
        ("negative.json", "negative.json: links[3] (b1 to rb): the delay is -1, which is negative"),
        ("island.json", r#"island.json: hosts[4]: host "lost" is unreachable from the source "s""#),
        ("missing.json", "missing.json: "),
        ("net.json --source ra", r#"net.json: --source: the source "ra" is not a host"#),
        ("net.json --hosts 3", "already lists 5 hosts"),
        ("net.json --rate -1", "expected a positive rate"),
        ("net.json --trees 2 --algorithm star", "need --algorithm best"),
        ("net.json --trees 65", "from 1 to 64, or `best`"),
        ("net.json --trees best --algorithm paper", "need --algorithm best"),
        ("net.json --trees best --rate 5", "cannot be used with --rate"),
        ("net.json --trees best --objective stress", "cannot be used with --objective stress"),
        ("net.json --trees best --previous net.json", "cannot be used with --previous"),
        ("net.json --trees best --compare", "cannot be used with"),
        ("island.json --trees best", r#"host "lost" is unreachable"#),
        ("net.json --previous net.json", "this is not a plan"),
        ("net.json --svg ./net.json", "writing to it would lose it"),
    ] {
        let (out, error) = folder.run(&format!("plan {arguments}"), 2);
        assert!(out.is_empty() && error.contains(cause), "{error:?} lacks {cause:?}");
    }
}

#[test]
fn figures_writes_every_table_and_plot() {
    let folder = Folder::new("paper", &json!({}));
    let (summary, progress) = folder.run("figures --out out --topologies 1 --max-hosts 16", 0);
    assert!(summary.contains("66.3%") && progress.contains("1/1"), "{summary}{progress}");
    assert_eq!(["out/figure3.csv", "out/figure4.csv"].map(|name| folder.read(name).lines().count()), [6, 7]);
    for (panel, lines) in [("3a", 5), ("3b", 5), ("4a", 6), ("4b", 6), ("4c", 6)] {
        assert_eq!(folder.read(&format!("out/figure{panel}.svg")).matches("<circle").count(), lines);
    }
}

#[test]
fn a_result_that_rests_on_an_assumed_bandwidth_is_not_called_proven() {
    let folder = Folder::new("assumed", &triangle());
    let nodes = "node [ id 0 ] node [ id 1 ] node [ id 2 ]";
    folder.write("map.gml", format!("graph [ {nodes} edge [ source 0 target 1 mbps 50 ] edge [ source 1 target 2 ] ]"));
    let (table, _) = folder.run("plan map.gml --hosts 3", 0);
    assert!(table.contains("if the assumed bandwidths are right") && !table.contains("proven"), "{table}");
    assert_eq!(folder.json("map.gml --hosts 3")["bandwidth_assumed"], true);
    assert_eq!(folder.json("net.json")["bandwidth_assumed"], false);
}

#[test]
fn long_routes_are_sampled_and_far_too_many_are_refused() {
    let folder = Folder::new("chain", &triangle());
    let links: String = (0..4000).map(|router| format!("r{router},r{},1,100\n", router + 1)).collect();
    folder.write("chain.csv", format!("a,b,delay_ms,mbps\n{links}"));
    let plan = folder.json("chain.csv --hosts 120");
    assert!(plan["assumptions"].to_string().contains("too much memory"), "{}", plan["assumptions"]);
    assert!(folder.run("plan chain.csv --hosts 20000", 2).1.contains("too many to plan for"));
}
