use std::{os::unix::fs::FileExt, path::Path};

use super::*;

fn chunk(fill: u8) -> (ChunkHash, Bytes) {
    let data = Bytes::from(vec![fill; 10_000]);
    (ChunkHash::of(&data), data)
}

fn hashes(fills: &[u8]) -> impl Iterator<Item = ChunkHash> {
    fills.iter().map(|&fill| chunk(fill).0)
}

fn store_file(store: &ChunkStore, fills: &[u8]) -> io::Result<()> {
    store.claim(hashes(fills));
    store.put(&Vec::from_iter(fills.iter().copied().map(chunk)))
}

fn open(folder: &Path) -> ChunkStore {
    ChunkStore::open(folder.into(), 35_000).unwrap()
}

#[test]
fn a_shared_chunk_is_stored_once_and_stays_until_its_last_file_goes() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    store_file(&store, &[1, 2, 2]).unwrap();
    store_file(&store, &[2, 3]).unwrap();
    assert!(store.put(&[chunk(4)]).unwrap_err().to_string().contains("spool limit"));
    store.release(hashes(&[1, 2, 2]));
    assert_eq!([1, 2].map(|fill| store.get(&chunk(fill).0)), [None, Some(chunk(2).1)]);
    store_file(&store, &[4]).unwrap();
    store.release(hashes(&[2, 3, 4]));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn damage_of_any_kind_loses_only_its_chunk_which_can_be_stored_again() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [(&str, Damage); 4] = [
        ("0.pack", |bytes| bytes.truncate(bytes.len() - 1)),
        ("0.pack", |bytes| bytes[15_000] ^= 1),
        ("0.index", |bytes| bytes.truncate(bytes.len() - 3)),
        ("0.index", |bytes| bytes[72..].fill(0xff)),
    ];
    for (name, damage) in damages {
        let folder = tempfile::tempdir().unwrap();
        store_file(&open(folder.path()), &[1, 2]).unwrap();
        let mut bytes = fs::read(folder.path().join(name)).unwrap();
        damage(&mut bytes);
        fs::write(folder.path().join(name), bytes).unwrap();
        let store = open(folder.path());
        assert_eq!([1, 2].map(|fill| store.get(&chunk(fill).0)), [Some(chunk(1).1), None]);
        store_file(&store, &[2]).unwrap();
        assert_eq!(open(folder.path()).get(&chunk(2).0), Some(chunk(2).1));
    }
}

#[test]
fn chunks_of_a_borrowed_file_are_served_and_later_copied_but_for_those_that_its_owner_changed() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&folder.path().join("chunks"));
    let output = tempfile::tempfile_in(folder.path()).unwrap();
    let chunks = [1, 2, 3].map(chunk);
    let whole = chunks.iter().flat_map(|(_, data)| data.to_vec()).collect::<Vec<_>>();
    output.write_all_at(&whole, 0).unwrap();
    let loan = store.borrow(&output).unwrap();
    store.claim(hashes(&[1, 2, 3]));
    store.put_borrowed(&loan, &chunks, &[0, 10_000, 20_000]).unwrap();
    assert_eq!(store.read_from_disk(&chunk(2).0), Some(chunk(2).1));

    store.release(hashes(&[3]));
    let mut last = [0];
    output.read_exact_at(&mut last, 25_000).unwrap();
    assert_eq!(last, [3], "freeing a chunk leaves a borrowed file alone");
    output.write_all_at(b"edited", 15_000).unwrap();
    store.sync().unwrap();

    let restarted = open(&folder.path().join("chunks"));
    assert_eq!([1, 2, 3].map(|fill| restarted.get(&chunk(fill).0)), [Some(chunk(1).1), None, None]);
    assert!(lock(&store.index).packs.values().all(|(pack, _)| !pack.is_borrowed()));
}

#[test]
fn damage_to_a_chunk_that_was_read_before_is_found_too() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path());
    store_file(&store, &[1]).unwrap();
    let (hash, data) = chunk(1);
    assert_eq!([(); 2].map(|()| store.read_from_disk(&hash)), [Some(data.clone()), Some(data)]);
    File::options().write(true).open(folder.path().join("0.pack")).unwrap().write_all_at(&[0], 5000).unwrap();
    assert_eq!(store.read_from_disk(&hash), None);
}
