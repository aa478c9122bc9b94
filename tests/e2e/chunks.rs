//! A file as chunks: what a host already holds, what its disk damages, and where a sender's blocks end.

use std::fs;

use treecast::{Block, Client, Event, Keys, SendOptions};

use crate::{
    harness::{Group, noise, wait_until},
    http::{get, http_address},
};

const FILE_BYTES: usize = 4_000_000;
/// The longest chunk of a file that is cut by its content.
const CHUNK_BYTES: usize = 64 << 10;

/// A source `a0`, and a host `a1` that has received `file` from it as the stream `first`.
fn group_that_holds(file: &[u8]) -> Group {
    let mut group = Group::new();
    group.add("a0", &[]);
    group.add("a1", &["--http", "0"]);
    group.settle();
    transfer(&group, "first", file);
    group
}

fn transfer(group: &Group, stream: &str, file: &[u8]) {
    group.write(stream, file);
    let receivers = group.receive(stream, &["a1"]);
    group.run("a0", &["send", stream, stream, "--wait", "1"]).succeeds();
    group.received(receivers, &["a1"], file);
}

/// What `a1` has fetched from other hosts since it started.
fn received_bytes(group: &Group) -> usize {
    let (_, metrics) = get(&http_address(group, "a1"), "/metrics");
    let count = metrics.lines().find_map(|line| line.strip_prefix("treecast_received_bytes_total "));
    count.unwrap().parse::<f64>().unwrap() as usize
}

#[test]
fn a_file_that_shares_most_of_a_kept_one_moves_few_bytes() {
    let first = noise(FILE_BYTES);
    let group = group_that_holds(&first);
    let before = received_bytes(&group);
    assert!(before >= FILE_BYTES);

    let (head, tail) = first.split_at(1_000_001);
    transfer(&group, "second", &[head, b"inserted", tail].concat());

    let moved = received_bytes(&group) - before;
    assert!((1..=3 * CHUNK_BYTES).contains(&moved), "{moved} bytes moved");
}

#[test]
fn a_chunk_that_a_disk_has_damaged_is_fetched_again() {
    let file = noise(FILE_BYTES);
    let mut group = group_that_holds(&file);
    // A running node might still have the chunk in memory.
    group.kill("a1");
    let pack = group.path("a1.data/chunks/0.pack");
    let mut stored = fs::read(&pack).unwrap();
    stored[FILE_BYTES / 2] ^= 1;
    fs::write(&pack, stored).unwrap();
    group.start("a1");

    assert!(group.run("a1", &["recv", "first"]).succeeds() == file);

    let moved = received_bytes(&group);
    assert!((1..=CHUNK_BYTES).contains(&moved), "{moved} bytes moved");
}

#[test]
fn a_large_file_ends_up_in_the_store_although_it_went_to_the_output_first() {
    let file = noise(100_000_000);
    let group = group_that_holds(&file);
    let stored_bytes = || -> u64 {
        let entries = fs::read_dir(group.path("a1.data/chunks")).unwrap();
        entries.map(|entry| entry.unwrap().metadata().unwrap().len()).sum()
    };
    wait_until("the store to take its copy", || stored_bytes() >= file.len() as u64);
    fs::write(group.path("a1.out"), "changed by its owner").unwrap();
    assert!(group.run("a1", &["recv", "first", "--again"]).succeeds() == file);
}

#[test]
fn the_library_keeps_the_blocks_of_a_complete_stream_apart() {
    let group = Group::of(&["a0", "a1"]);
    let keys = Keys::from_file(group.path("key")).unwrap();
    let blocks = [1, 300_000, 0, 17, 17, 1 << 20, 40_000].map(noise);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let sending = send_blocks(Client::new(group.address("a0"), keys.clone()), &blocks);
    let receiving = receive_blocks(Client::new(group.address("a1"), keys));
    let ((), received) = runtime.block_on(async { tokio::join!(sending, receiving) });

    assert!(received == blocks, "{:?}", Vec::from_iter(received.iter().map(Vec::len)));
}

async fn send_blocks(client: Client, blocks: &[Vec<u8>]) {
    let mut sender = client.send("s", SendOptions::default()).await.unwrap();
    sender.wait_for_receivers(1).await.unwrap();
    for data in blocks {
        sender.write_block(Block { data: data.clone().into(), ..Block::default() }).await.unwrap();
    }
    sender.finish().await.unwrap();
}

/// Every block before the empty one that ends the stream.
async fn receive_blocks(client: Client) -> Vec<Vec<u8>> {
    let mut receiver = client.receive("s", false).await.unwrap();
    let mut blocks = Vec::new();
    loop {
        match receiver.next().await.unwrap() {
            Event::Block(block) if block.last => break,
            Event::Block(block) => blocks.push(block.data.to_vec()),
            _ => {}
        }
    }
    receiver.finish(Ok(())).await;
    blocks
}
