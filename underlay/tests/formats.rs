//! Each format, clean and as people save it.

use treecast_underlay::formats::{self, Loaded};
use treecast_underlay::{Network, Routes, TransitStub};

fn read(text: &str) -> Loaded {
    formats::read(text.as_bytes()).unwrap_or_else(|error| panic!("{error} in {text}"))
}

/// The delay and bandwidth from `a` to `b`.
fn link(network: &Network, a: &str, b: &str) -> (f64, Option<f64>) {
    let hop = network.hop(network.node(a).unwrap(), network.node(b).unwrap()).unwrap();
    (network.delay_ms(&[hop]), network.mbps(hop))
}

const GML: &str = r#"Creator "test" graph [ # a comment
  node [ id 1 label "East &amp; Co" Longitude 9 Latitude 0 ]
  node [ id 0 label "West" Longitude 0 Latitude 0 graphics [ id 9 ] ]
  node [ id 2 label "None" ] node [ id 3 label "None" ]
  edge [ source 0 target 1 LinkSpeedRaw 1e7 ] edge [ source 1 target 0 LinkSpeedRaw 30000000.0 ]
  edge [ source 1 target 2 ]
]"#;

const GRAPHML: &str = r#"<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="l" attr.name="label" for="node"/><key id="s" attr.name="LinkSpeedRaw" for="edge"/>
  <key id="x" attr.name="Longitude" for="node"/><key id="y" attr.name="Latitude" for="node"/>
  <graph><!-- <node> -->
  <node id="0"><data key="l">West</data><data key="x">0</data><data key="y">0</data></node>
  <node id="1"><data key="l">East &amp; Co</data><data key="x">9</data><data key="y">0</data></node>
  <node id="3"><data key="l">None</data></node><node id="2"><data key="l">None</data></node>
  <edge source="2" target="1"/>
  <edge source="0" target="1"><data key="s">3e7</data></edge><edge source="0" target="1"><data key="s">1e7</data></edge>
</graph></graphml>"#;

#[test]
fn gml_and_graphml_give_one_network_and_state_their_assumptions() {
    let (gml, graphml) = (read(GML).with_hosts(Some(7), 1).unwrap(), read(GRAPHML).with_hosts(Some(7), 1).unwrap());
    assert_eq!((&gml.network, &gml.assumptions), (&graphml.network, &graphml.assumptions));
    let (delay_ms, mbps) = link(&gml.network, "West", "East & Co");
    assert!((delay_ms - 1000.75 / 200.0).abs() < 1e-3 && mbps == Some(40.0));
    assert_eq!(link(&gml.network, "East & Co", "None #2"), (0.05, Some(30.0)));
    for word in ["great-circle", "without coordinates", "median", "Parallel", "2 unconnected parts", "7 hosts"] {
        assert!(gml.assumptions.iter().any(|note| note.contains(word)), "{word} in {:?}", gml.assumptions);
    }
    assert!(Routes::new(&gml.network).delays_ms(0).iter().all(|delay| delay.is_finite()));
}

const BRITE: &str = "Topology: ( 2 Nodes, 1 Edges )\nModel (1 - RTWaxman): 2\n\nNodes: ( 2 )\n7 0 0 1 1 -1 RT_NODE\n\
                     8 5 5 1 1 -1 RT_NODE\n\nEdges: ( 1 )\n0\t7\t8\t7.07\t2.5E-1\t12.5\t-1\t-1\tE_RT\tU\n";
const ALT: &str = "GRAPH (#nodes #edges id):\n2 2 transtub(0)\n\nVERTICES (index name u v):\n0 T:0.0 1 1\n1 S:0.0/0.0 2 2\n\n\
                   EDGES (from-node to-node length a b):\n0 1 17 3\n";

#[test]
fn line_formats_give_their_delays_and_bandwidths() {
    assert_eq!(link(&read(BRITE).network, "r8", "r7"), (0.25, Some(12.5)));
    let alt = read(ALT).with_hosts(Some(2), 0).unwrap().network;
    assert_eq!(link(&alt, "T:0.0", "S:0.0/0.0"), (17.0, None));
    assert_eq!([link(&alt, "h0", "S:0.0/0.0"), link(&alt, "h1", "S:0.0/0.0")], [(1.0, None); 2]);
    let rocketfuel = read("Port+Town,+XX1 Hill2 4\nHill2 Port+Town,+XX1 6\n").network;
    assert_eq!((link(&rocketfuel, "Port Town, XX1", "Hill2"), rocketfuel.links().len()), ((5.0, None), 1));
}

const CSV: &str = "a,b,delay_ms,mbps\nx,r,1.5,1200\ny,r,2,20.25\n";

#[test]
fn a_table_reads_alike_however_it_was_saved() {
    let clean = read(CSV).with_hosts(None, 0).unwrap().network;
    assert_eq!((link(&clean, "r", "x"), clean.hosts().len()), ((1.5, Some(1200.0)), 2));
    for saved in [
        "\u{feff}A;B;Delay (ms);Mbit/s\r\nx;r;1,5;1.200\r\ny;r;2;20,25\r\n;;;\r\n",
        "Our links, 2026\n\nFROM\tTO\tLATENCY\tBANDWIDTH\nx\tr\t1.5\t1,200\n\ny\tr\t2\t20.25",
        "sep=,\nsource, target, mbps, note, delay\n\"x\", \"r\",\"1,200.00\",, 1.5\ny,r,20.25,old,2e0\n",
    ] {
        assert_eq!(read(saved).with_hosts(None, 0).unwrap().network, clean, "{saved}");
    }
}

#[test]
fn table_rows_in_opposite_directions_are_one_asymmetric_link() {
    let network = read("a,b,delay_ms,mbps\nx,r,1,10\nr,x,3,100\nx,r,1,5\n").network;
    assert_eq!([link(&network, "x", "r"), link(&network, "r", "x")], [(2.0, Some(15.0)), (2.0, Some(100.0))]);
}

#[test]
fn bad_files_are_refused_with_the_place_and_the_cause() {
    let json =
        |rest: &str| format!(r#"{{"hosts": ["a", "b"], "links": [{{"a": "a", "b": "r", "delay_ms": 1}}], {rest}}}"#);
    let cases = [
        (json(r#""source": "z""#), r#"source: the source "z" is not a host"#),
        (json(r#""paths": [["a", "r", "b"]]"#), r#"paths[0]: no link joins "r" and "b""#),
        (json(r#""paths": [["a", "r"]]"#), r#"paths[0]: "r" ends the path but is not a host"#),
        (json(r#""paths": [["a", "q"]]"#), r#"paths[0]: "q" is no host"#),
        (json(r#""host_settings": {"z": {}}"#), r#"host_settings["z"]: there is no such host"#),
        (json(r#""host_settings": {"a": {"max_child": 1}}"#), "unknown field `max_child`"),
        (json(r#""host_settings": {"a": {"upload_mbps": -1}}"#), "upload_mbps is -1, which is negative"),
        (json(&format!(r#""x": {}"#, "[".repeat(100_000))), "deeper than the limit of 128"),
        (r#"{"hosts": ["a", "a"], "links": []}"#.into(), r#"hosts[1]: host "a" is listed twice"#),
        (
            r#"{"links": [{"a": 1, "b": 2, "mbps": -3}]}"#.into(),
            "links[0] (1 to 2): the bandwidth is -3, which is negative",
        ),
        ("{\"links\": [\n{\"mbps\": NaN}]}".into(), "line 2, column 10: the value is not a finite number"),
        (CSV.replace("20.25", "inf"), "line 3: the bandwidth is inf, which is not a finite number"),
        (CSV.replace("\ny,r,2", "\n\ny,r,-2"), "line 4: the delay is -2, which is negative"),
        (CSV.replace("1.5", "1,5"), "line 2: the row has more cells than the header"),
        (CSV.replace("y,r", ",r"), "line 3: a link needs a name at both ends"),
        ("a;b;mbps\nx;y;1,200\n".into(), r#"line 2: the bandwidth "1,200" is ambiguous; write 1200 or 1.2000"#),
        (GML.replace("target 2", "target 5"), r#"line 6: the link names node "5", which is not listed"#),
        (GML.replace("id 3", "id 2"), r#"line 4: node "2" is listed twice"#),
        (GML.replace("Longitude 9", "Longitude NaN"), "line 2: the longitude"),
        (format!("graph [ {}", "a [ ".repeat(100_000)), "deeper than the limit of 128"),
        (GRAPHML.replace("3e7", "-3"), "line 9: LinkSpeedRaw is -3, which is negative"),
        ("<a b='/>'>".repeat(100_000), "deeper than the limit of 128"),
        (BRITE.replace("1 Edges", "2 Edges"), "the header states 2 edges, but the file ends after 1"),
        (ALT.replace("17", "x"), r#"line 9: the delay is "x", which is not a number"#),
        ("a b 1\nc d\n".into(), "line 2: expected two routers and a delay"),
        ("hello".into(), "the format is unknown"),
        (" \n".into(), "the file is empty"),
    ];
    for (text, cause) in cases {
        let error = formats::read(text.as_bytes()).expect_err(cause).to_string();
        assert!(error.contains(cause), "{error:?} lacks {cause:?}");
    }
}

#[test]
fn no_cut_or_garbled_file_panics() {
    let json = formats::to_json(&read(CSV).with_hosts(None, 0).unwrap().network);
    let mut refused = 0;
    for text in [GML, GRAPHML, BRITE, ALT, CSV, &json] {
        for at in 0..text.len() {
            let garbled =
                ["é", "\"", "\n", "-", "]", "<"].map(|junk| format!("{}{junk}{}", &text[..at], &text[at + 1..]));
            for text in garbled.iter().map(String::as_str).chain([&text[..at]]) {
                refused += usize::from(
                    formats::read(text.as_bytes()).and_then(|loaded| loaded.with_hosts(Some(3), 0)).is_err(),
                );
            }
        }
    }
    assert!(refused > 1000);
}

#[test]
fn json_gives_back_the_network_that_was_written() {
    let mut network =
        TransitStub { hosts: 9, transit_routers: 2, stub_routers: 3, ..TransitStub::default() }.generate(3).unwrap();
    network.set_source("h4").unwrap();
    network.host_mut(2).max_children = Some(0);
    network.host_mut(3).upload_mbps = Some(2.5);
    network.set_paths(Some(Routes::new(&network).sample_paths(9, 0)));
    let written = formats::to_json(&network);
    let again = read(&written);
    assert_eq!((formats::to_json(&again.network), again.assumptions.len()), (written, 0));
    assert_eq!(
        (again.network.source(), again.network.hosts()[2].max_children, again.network.paths()),
        (4, Some(0), network.paths())
    );
}

/// Routers 0 and 1, and these edges.
fn pair(graph: &str, edges: &[&str]) -> Loaded {
    let edges: String = edges.iter().map(|edge| format!("edge [ {edge} ]\n")).collect();
    read(&format!("graph [ {graph} node [ id 0 ] node [ id 1 ]\n{edges}]"))
}

#[test]
fn an_edge_takes_the_names_of_a_table_the_zoos_speeds_and_units() {
    let spellings = [
        ("", "bandwidth 2500 latency 4"),
        ("", "Capacity_Mbps 2500 Delay 4.0"),
        ("", r#"bandwidth "2.5 Gbit/s" delay "4000us""#),
        ("", r#"LinkSpeed "2.5" LinkSpeedUnits "G" delay_ms 4"#),
        (r#"capacity_unit "Gbps" delay_unit "s""#, "capacity 2.5 delay 0.004"),
    ];
    for (graph, edge) in spellings {
        let loaded = pair(graph, &[&format!("source 0 target 1 {edge}")]);
        assert_eq!((link(&loaded.network, "0", "1"), loaded.assumes_bandwidth), ((4.0, Some(2500.0)), false), "{edge}");
    }
}

#[test]
fn a_value_that_is_not_understood_is_named_and_its_bandwidth_is_only_assumed() {
    for value in [r#"capacity "high""#, r#"LinkSpeed "34-155" LinkSpeedUnits "M""#, "LinkSpeed 10"] {
        let loaded = pair("", &["source 0 target 1 mbps 7", &format!("source 0 target 1 {value}")]);
        assert!(
            loaded.assumes_bandwidth && loaded.assumptions.iter().any(|note| note.contains("on line 3")),
            "{value}"
        );
    }
}

#[test]
fn opposite_edges_of_a_directed_graph_are_one_asymmetric_link() {
    let graphml = r#"<graphml><key id="b" for="edge" attr.name="bandwidth"/><key id="d" for="edge" attr.name="delay"/>
        <graph edgedefault="directed"><node id="0"/><node id="1"/>
        <edge source="0" target="1"><data key="b">100</data><data key="d">1</data></edge>
        <edge source="1" target="0"><data key="b">20</data><data key="d">3</data></edge></graph></graphml>"#;
    let repetita = "NODES 2\nlabel x y\n0 0 0\n1 0 0\n\nEDGES 2\nlabel src dest weight bw delay\n\
                    there 0 1 1 100000 1000\nback 1 0 1 20000 3000\n";
    let gml = pair("directed 1", &["source 0 target 1 mbps 100 ms 1", "source 1 target 0 mbps 20 ms 3"]);
    for Loaded { network, .. } in [gml, read(graphml), read(repetita)] {
        assert_eq!([link(&network, "0", "1"), link(&network, "1", "0")], [(2.0, Some(100.0)), (2.0, Some(20.0))]);
    }
}

#[test]
fn a_rocketfuel_map_gives_the_providers_own_links_once() {
    let map = "1 @Port+Town + bb\t(2) &1 -> <2> <7> {-9} =a.example r0\n2 @Hill (1) -> <1> =b.example! r0\n-9 =x r1\n";
    let loaded = read(map);
    assert_eq!((link(&loaded.network, "Port Town #1", "Hill #2"), loaded.network.links().len()), ((1.0, None), 1));
    assert!(["other providers", "lacks"].iter().all(|word| loaded.assumptions.iter().any(|note| note.contains(word))));
}
