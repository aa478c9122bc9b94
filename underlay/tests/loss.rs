//! A link's loss, in the formats that give it.

use treecast_underlay::formats::{read, to_json};

#[test]
fn loss_is_read_from_a_table_and_survives_being_saved() {
    let table = read(b"a,b,delay_ms,loss_percent\nx,r,1,0.5\ny,r,1,\n").unwrap().with_hosts(None, 0).unwrap();
    let saved = read(to_json(&table.network).as_bytes()).unwrap();
    assert_eq!([0, 1].map(|link| saved.network.loss(link)), [0.005, 0.0]);
}

#[test]
fn a_link_that_loses_everything_is_refused() {
    let error = read(br#"{"hosts": ["x", "y"], "links": [{"a": "x", "b": "y", "loss": 1}]}"#).err().unwrap();
    assert!(error.to_string().contains("the loss must be"), "{error}");
}
