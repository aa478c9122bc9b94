//! Damaged files give an error or a network, and never a panic or a hang.

use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_pcg::Pcg64Mcg;
use treecast_underlay::{formats, infer, traces};

const NETWORKS: [&str; 9] = [
    r#"{"hosts": ["a", "b"], "source": "a", "host_settings": {"a": {"max_children": 4}}, "paths": [["a", "r", "b"]],
        "links": [{"a": "a", "b": "r", "delay_ms": 1, "mbps": 20}, {"a": "r", "b": "b", "mbps_back": 5}]}"#,
    "title\na;b;delay_ms;mbps\nx;r;1,5;20\n\"y\";r;2;30\n",
    "graph [\n node [ id 0 label \"A\" Latitude 1.5 Longitude 2 ]\n node [ id 1 label \"B\" ]\n \
     edge [ source 0 target 1 LinkSpeedRaw 1e9 ]\n]\n",
    r#"<graphml><key id="d" for="node" attr.name="Latitude"/><graph><node id="0"><data key="d">4</data></node>
       <node id="1"/><edge source="0" target="1"/></graph></graphml>"#,
    "Topology: ( 2 Nodes, 1 Edges )\nNodes: ( 2 )\n0 1 1 1 1 -1 RT_NODE\n1 2 2 1 1 -1 RT_NODE\n\
     Edges: ( 1 )\n0 0 1 1.4 0.5 10.0 -1 -1 E_RT U\n",
    "GRAPH (#nodes #edges id uu vv ww xx yy zz):\n2 2 x\n\nVERTICES (index name u v w x y z):\n0 T:0.0 1 1\n\
     1 S:0.0/0.0 2 2\n\nEDGES (from-node to-node length a b):\n0 1 3 1\n",
    "Aa,+X1 Bb,+Y2 3\nBb,+Y2 Aa,+X1 3\n",
    "NODES 2\nlabel x y\nA 0 0\nB 0 0\n\nEDGES 1\nlabel src dest weight bw delay\ne 0 1 1 5000 250\n",
    "1 @Aa + bb (1) -> <2> {-9} =a.example r0\n2 @Bb (1) -> <1> =b.example! r1\n-9 =x.example r1\n",
];
const TOKENS: [&str; 16] =
    ["\n", " ", "\"", "[", "]", "{", "-1", "0", "255", "1e999", "NaN", "99999999999999999999", "é", "*", "\0", "ms"];

fn mutants(sample: &[u8], mut check: impl FnMut(&[u8]) -> bool) {
    assert!(check(sample), "the sample itself must read: {}", String::from_utf8_lossy(sample));
    let mut rng = Pcg64Mcg::seed_from_u64(sample.len() as u64);
    for _ in 0..1500 {
        let mut bytes = sample.to_vec();
        for _ in 0..rng.random_range(1..5) {
            let start = rng.random_range(0..=bytes.len());
            let end = bytes.len().min(start + rng.random_range(0..12));
            let new = match rng.random_range(0..5) {
                0 => Vec::new(),
                1 => vec![rng.random()],
                2 => bytes[rng.random_range(0..=start)..end].to_vec(),
                _ => TOKENS.choose(&mut rng).unwrap().as_bytes().to_vec(),
            };
            bytes.splice(start..if rng.random_ratio(1, 20) { bytes.len() } else { end }, new);
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&bytes)));
        assert!(outcome.is_ok(), "on {:?}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn network_files() {
    for sample in NETWORKS {
        mutants(sample.as_bytes(), |bytes| formats::read(bytes).map(|loaded| loaded.with_hosts(Some(3), 0)).is_ok());
    }
}

#[test]
fn traces_that_read_give_a_network_file_that_reads() {
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/traces")).unwrap() {
        mutants(&std::fs::read(file.unwrap().path()).unwrap(), |bytes| {
            let Ok(found) = traces::read(bytes) else { return false };
            let named: Vec<_> = found.traces.into_iter().map(|trace| ("a".to_owned(), trace)).collect();
            formats::read(formats::to_json(&infer::from_traces(&named).unwrap()).as_bytes()).unwrap();
            true
        });
    }
}
