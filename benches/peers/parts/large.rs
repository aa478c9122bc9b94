//! The memory that one very large file takes, at the node that publishes it and at a subscriber.

use std::{
    fs::File,
    io::{self, Read},
};

use super::folder::MOST_MEGABYTES;
use crate::{
    harness::Group,
    report::{at_most, table},
    usage::peak_megabytes,
};

const GIGABYTES: u64 = 10;

pub fn run() {
    let mut group = Group::of(&["a0"]);
    group.add("a1", &["--subscribe", "model=installed"]);
    group.settle();
    let mut noise = blake3::Hasher::new().finalize_xof().take(GIGABYTES * 1_000_000_000);
    io::copy(&mut noise, &mut io::BufWriter::with_capacity(1 << 20, File::create(group.path("model")).unwrap()))
        .unwrap();

    let mut publisher = group.run("a0", &["publish", "model", "model", "--wait", "1"]);
    assert!(publisher.child.wait().unwrap().success(), "{}", publisher.log());
    let hash_of = |name| blake3::Hasher::new().update_reader(File::open(group.path(name)).unwrap()).unwrap().finalize();
    assert_eq!(hash_of("installed"), hash_of("model"));

    let row = |(role, host)| {
        let peak = peak_megabytes(group.node(host).child.id());
        format!("{role} | {peak:.0} | {}", at_most(peak, MOST_MEGABYTES))
    };
    let rows = [("The publisher's node", "a0"), ("The subscriber", "a1")].map(row);
    table(&format!("Memory for a file of {GIGABYTES} GB, MB | Peak | Target"), rows);
}
