//! The durable key-value store, and the thread that writes it.

use std::{
    cell::Cell,
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    panic::catch_unwind,
    path::Path,
    sync::{Arc, mpsc},
};

use bytes::Bytes;
use redb::{Database, ReadableTable, TableDefinition};
use treecast_member::{Input, Write};

use super::{Identity, Opened};
use crate::{Error, driver::Driver};

const MEMBER: TableDefinition<u64, &[u8]> = TableDefinition::new("member");
const IDENTITY: TableDefinition<(), (u64, [u8; 32])> = TableDefinition::new("identity");
/// The store is read only at start-up.
const CACHE_BYTES: usize = 1 << 20;

thread_local! {
    static OPENING: Cell<bool> = const { Cell::new(false) };
}

/// For a panic hook: whether this thread is opening a store, where a panic means damage and is caught.
pub fn panic_is_expected() -> bool {
    OPENING.get()
}

pub struct Store(Database);

impl Store {
    /// A damaged store is set aside, and the host starts afresh under a new identity.
    pub fn open(path: &Path) -> io::Result<(Self, Opened)> {
        let open = || File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path);
        let file = open()?;
        // redb meets some kinds of damage with a panic.
        OPENING.set(true);
        let loaded = catch_unwind(|| Self::load(file));
        OPENING.set(false);
        let reason = match loaded {
            Ok(Ok(loaded)) => return Ok(loaded),
            Ok(Err(redb::Error::Io(error))) if error.raw_os_error().is_some() => return Err(error),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it cannot be read".into(),
        };
        let aside = path.with_extension("damaged");
        tracing::warn!(reason, kept_as = %aside.display(), "the store is damaged, so this host takes a new identity");
        fs::rename(path, aside)?;
        Self::load(open()?).map_err(io::Error::other)
    }

    fn load(file: File) -> Result<(Self, Opened), redb::Error> {
        let existed = file.metadata()?.len() > 0;
        let mut database = Database::builder().set_cache_size(CACHE_BYTES).create_file(file)?;
        // A repair may have gone back to an earlier commit, and a Raft replica must never forget a vote.
        if existed && !database.check_integrity()? {
            return Err(redb::Error::Corrupted("its checksums do not match".into()));
        }
        let transaction = database.begin_write()?;
        let opened = {
            let mut identities = transaction.open_table(IDENTITY)?;
            let found = identities.get(())?.map(|entry| entry.value());
            let identity = found.map_or_else(Identity::draw, |(host, signing_key)| Identity { host, signing_key });
            identities.insert((), (identity.host, identity.signing_key))?;
            let table = transaction.open_table(MEMBER)?;
            let entries = table.iter()?.map(|entry| entry.map(|(k, v)| (k.value(), Bytes::copy_from_slice(v.value()))));
            Opened { identity, stored: entries.collect::<Result<_, _>>()? }
        };
        transaction.commit()?;
        Ok((Self(database), opened))
    }

    /// Commits all that has queued up at once, so that a slow disk costs one flush for many writes.
    pub fn run(self, driver: &Arc<Driver>, queue: &mpsc::Receiver<Write>) {
        while let Ok(first) = queue.recv() {
            let writes: Vec<_> = [first].into_iter().chain(queue.try_iter()).collect();
            if let Err(error) = self.apply(&writes) {
                return driver.stop(Err(Error::Failed(format!("cannot write to the data directory: {error}"))));
            }
            driver.input(Input::Persisted(writes[writes.len() - 1].number));
        }
    }

    fn apply(&self, writes: &[Write]) -> Result<(), redb::Error> {
        let transaction = self.0.begin_write()?;
        let mut table = transaction.open_table(MEMBER)?;
        for write in writes {
            for range in write.deletes.iter().filter(|range| !range.is_empty()) {
                // One by one, since redb's removal of a range copies a page for each key.
                let keys = table.range(range.clone())?.map(|entry| entry.map(|(key, _)| key.value()));
                for key in keys.collect::<Result<Vec<_>, _>>()? {
                    table.remove(key)?;
                }
            }
            for (key, value) in &write.puts {
                table.insert(key, &value[..])?;
            }
        }
        drop(table);
        Ok(transaction.commit()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(keys: std::ops::Range<u64>) -> Write {
        Write { puts: keys.map(|key| (key, format!("value {key}").into())).collect(), ..Write::default() }
    }

    #[test]
    fn deletes_come_before_puts_and_both_last() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("store.redb");
        let replace = Write { deletes: vec![1..4, 9..9], ..put(2..3) };
        Store::open(&path).unwrap().0.apply(&[put(0..5), replace]).unwrap();
        let keys: Vec<_> = Store::open(&path).unwrap().1.stored.iter().map(|(key, _)| *key).collect();
        assert_eq!(keys, [0, 2, 4]);
    }

    #[test]
    fn damage_never_brings_back_the_old_identity() {
        let damages: [fn(&mut Vec<u8>); 4] = [
            |bytes| bytes.truncate(5000),
            |bytes| bytes.fill(0x55),
            |bytes| bytes[4096..].fill(0xff),
            |bytes| {
                let at = bytes.windows(7).position(|window| window == b"value 3").unwrap();
                bytes[at] ^= 1;
            },
        ];
        for damage in damages {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("store.redb");
            let (store, before) = Store::open(&path).unwrap();
            store.apply(&[put(0..5)]).unwrap();
            drop(store);
            let mut bytes = fs::read(&path).unwrap();
            damage(&mut bytes);
            fs::write(&path, bytes).unwrap();
            let after = Store::open(&path).unwrap().1;
            assert!(after.identity.host != before.identity.host && after.stored.is_empty());
            assert!(path.with_extension("damaged").exists());
        }
    }
}
