//! The durable key-value store, and the thread that writes it.

use std::{
    cell::Cell,
    fs::{self, File},
    io,
    net::SocketAddr,
    os::unix::fs::OpenOptionsExt,
    panic::catch_unwind,
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError},
    time::Instant,
};

use bytes::Bytes;
use redb::{Database, ReadableTable, TableDefinition};
use tracing::{info, warn};

use super::{Identity, Opened};
use crate::tuning::{SLOW_WRITE, SLOW_WRITE_QUIET, STORE_CACHE_BYTES, STORE_RETRY_PERIOD};

const MEMBER: TableDefinition<u64, &[u8]> = TableDefinition::new("member");
const IDENTITY: TableDefinition<(), (u64, [u8; 32])> = TableDefinition::new("identity");
const OWNER: TableDefinition<(), &str> = TableDefinition::new("owner");
const CATALOG: TableDefinition<&str, &[u8]> = TableDefinition::new("catalog");

thread_local! {
    static OPENING: Cell<bool> = const { Cell::new(false) };
}

/// For a panic hook: whether this thread is opening a store, where a panic means damage and is caught.
pub fn panic_is_expected() -> bool {
    OPENING.get()
}

/// Something to store, with a number that is higher than that of the last of its kind.
pub enum Write {
    Member(treecast_member::Write),
    /// Each name's history. An empty one is deleted.
    Catalog {
        number: u64,
        histories: Vec<(String, Bytes)>,
    },
}

pub struct Store {
    path: PathBuf,
    /// `None` after a failed write, which redb only recovers from by being opened again.
    database: Option<Database>,
}

fn open_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn open_database(file: File) -> Result<Database, redb::DatabaseError> {
    Database::builder().set_cache_size(STORE_CACHE_BYTES).create_file(file)
}

/// With one phase, redb takes a damaged last commit for one that a crash cut short, and goes back to the one before it
/// without a word. A Raft replica would then have forgotten a vote. With two, it reports the damage.
fn begin_write(database: &Database) -> Result<redb::WriteTransaction, redb::Error> {
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

impl Store {
    /// A damaged store is set aside, and the host starts afresh under a new identity.
    pub fn open(path: &Path) -> io::Result<(Self, Opened)> {
        let file = open_file(path)?;
        // redb meets some kinds of damage with a panic.
        OPENING.set(true);
        let loaded = catch_unwind(|| Self::load(path, file));
        OPENING.set(false);
        let reason = match loaded {
            Ok(Ok(loaded)) => return Ok(loaded),
            Ok(Err(redb::Error::Io(error))) if error.raw_os_error().is_some() => return Err(error),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "it cannot be read".into(),
        };
        let aside = path.with_extension("damaged");
        warn!(reason, kept_as = %aside.display(), "the store is damaged, so this host takes a new identity");
        fs::rename(path, aside)?;
        Self::load(path, open_file(path)?).map_err(io::Error::other)
    }

    fn load(path: &Path, file: File) -> Result<(Self, Opened), redb::Error> {
        let existed = file.metadata()?.len() > 0;
        let mut database = open_database(file)?;
        // A repair may have gone back to an earlier commit, and a Raft replica must never forget a vote.
        if existed && !database.check_integrity()? {
            return Err(redb::Error::Corrupted("its checksums do not match".into()));
        }
        let transaction = begin_write(&database)?;
        let opened = {
            let mut identities = transaction.open_table(IDENTITY)?;
            let found = identities.get(())?.map(|entry| entry.value());
            let identity = found.map_or_else(Identity::draw, |(host, signing_key)| Identity { host, signing_key });
            identities.insert((), (identity.host, identity.signing_key))?;
            let table = transaction.open_table(MEMBER)?;
            let entries = table.iter()?.map(|entry| entry.map(|(k, v)| (k.value(), Bytes::copy_from_slice(v.value()))));
            let catalog = transaction.open_table(CATALOG)?;
            let histories = catalog.iter()?.map(|entry| entry.map(|(_, v)| Bytes::copy_from_slice(v.value())));
            Opened {
                identity,
                stored: entries.collect::<Result<_, _>>()?,
                histories: histories.collect::<Result<_, _>>()?,
            }
        };
        transaction.commit()?;
        Ok((Self { path: path.into(), database: Some(database) }, opened))
    }

    /// Binds the identity to this name and address. If it was bound to others, the directory may be a copy whose
    /// original still runs, so the host takes a new identifier. It keeps its key, and with that its files.
    pub fn bind(&mut self, identity: &mut Identity, name: &str, address: SocketAddr) -> Result<(), redb::Error> {
        let owner = format!("{name} at {address}");
        let transaction = begin_write(self.database.as_ref().expect("nothing has been written yet"))?;
        let last_owner = transaction.open_table(OWNER)?.insert((), owner.as_str())?.map(|last| last.value().to_owned());
        match last_owner {
            Some(last_owner) if last_owner == owner => return Ok(transaction.abort()?),
            Some(last_owner) => {
                info!(last_owner, "the data directory was copied or moved, so this host takes a new identity");
                identity.host = Identity::draw().host;
                transaction.open_table(IDENTITY)?.insert((), (identity.host, identity.signing_key))?;
            }
            None => {}
        }
        Ok(transaction.commit()?)
    }

    /// Commits all that has queued up at once, so that a slow disk costs one flush for many writes.
    ///
    /// Writes that fail, as on a full disk, are tried again until they succeed. The node relays meanwhile, and hands
    /// its Raft duties to others as it does with a disk that hangs.
    pub fn run(mut self, queue: &mpsc::Receiver<Write>, on_written: impl Fn(&Write)) {
        let mut last_complaint: Option<Instant> = None;
        while let Ok(first) = queue.recv() {
            let began = Instant::now();
            let mut writes: Vec<_> = [first].into_iter().chain(queue.try_iter()).collect();
            let mut has_failed = false;
            while let Err(error) = self.apply(&writes) {
                if !std::mem::replace(&mut has_failed, true) {
                    warn!(%error, path = %self.path.display(), "cannot write to the data directory; trying again");
                }
                if !gather_until(Instant::now() + STORE_RETRY_PERIOD, queue, &mut writes) {
                    return;
                }
            }
            if has_failed {
                info!("the data directory can be written again");
            } else if began.elapsed() >= SLOW_WRITE && last_complaint.is_none_or(|at| at.elapsed() >= SLOW_WRITE_QUIET)
            {
                last_complaint = Some(Instant::now());
                let millis = began.elapsed().as_millis() as u64;
                warn!(millis, path = %self.path.display(), "the disk under the data directory is slow to sync");
            }
            let last_of_member = writes.iter().rfind(|write| matches!(write, Write::Member(_)));
            let last_of_catalog = writes.iter().rfind(|write| matches!(write, Write::Catalog { .. }));
            last_of_member.into_iter().chain(last_of_catalog).for_each(&on_written);
        }
    }

    fn apply(&mut self, writes: &[Write]) -> Result<(), redb::Error> {
        let database = match self.database.take() {
            Some(database) => database,
            None => open_database(open_file(&self.path)?)?,
        };
        let transaction = begin_write(&database)?;
        for write in writes {
            match write {
                Write::Member(write) => apply_to_member(&mut transaction.open_table(MEMBER)?, write)?,
                Write::Catalog { histories, .. } => apply_to_catalog(&mut transaction.open_table(CATALOG)?, histories)?,
            }
        }
        transaction.commit()?;
        self.database = Some(database);
        Ok(())
    }
}

/// Adds what is queued until the deadline, and says whether the node still runs.
fn gather_until(deadline: Instant, queue: &mpsc::Receiver<Write>, writes: &mut Vec<Write>) -> bool {
    loop {
        match queue.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(write) => writes.push(write),
            Err(error) => return error == RecvTimeoutError::Timeout,
        }
    }
}

fn apply_to_member(table: &mut redb::Table<u64, &[u8]>, write: &treecast_member::Write) -> Result<(), redb::Error> {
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
    Ok(())
}

fn apply_to_catalog(table: &mut redb::Table<&str, &[u8]>, histories: &[(String, Bytes)]) -> Result<(), redb::Error> {
    for (name, history) in histories {
        if history.is_empty() {
            table.remove(name.as_str())?;
        } else {
            table.insert(name.as_str(), &history[..])?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(keys: std::ops::Range<u64>) -> treecast_member::Write {
        let puts = keys.map(|key| (key, format!("value {key}").into())).collect();
        treecast_member::Write { puts, ..Default::default() }
    }

    #[test]
    fn deletes_come_before_puts_and_both_last() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("store.redb");
        let replace = treecast_member::Write { deletes: vec![1..4, 9..9], ..put(2..3) };
        Store::open(&path).unwrap().0.apply(&[put(0..5), replace].map(Write::Member)).unwrap();
        let keys: Vec<_> = Store::open(&path).unwrap().1.stored.iter().map(|(key, _)| *key).collect();
        assert_eq!(keys, [0, 2, 4]);
    }

    #[test]
    fn a_damaged_last_commit_is_not_silently_undone_after_a_kill() {
        let folder = tempfile::tempdir().unwrap();
        let (mut store, before) = Store::open(&folder.path().join("running.redb")).unwrap();
        store.apply(&[Write::Member(put(0..1))]).unwrap();
        store.apply(&[Write::Member(put(7..8))]).unwrap();
        // The file of a store that is still open is what a killed process leaves.
        let mut bytes = fs::read(folder.path().join("running.redb")).unwrap();
        let at = bytes.windows(7).position(|window| window == b"value 7").unwrap();
        bytes[at] ^= 1;
        let path = folder.path().join("killed.redb");
        fs::write(&path, bytes).unwrap();
        assert_ne!(Store::open(&path).unwrap().1.identity.host, before.identity.host);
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
            let (mut store, before) = Store::open(&path).unwrap();
            store.apply(&[Write::Member(put(0..5))]).unwrap();
            drop(store);
            let mut bytes = fs::read(&path).unwrap();
            damage(&mut bytes);
            fs::write(&path, bytes).unwrap();
            let after = Store::open(&path).unwrap().1;
            assert!(after.identity.host != before.identity.host && after.stored.is_empty());
            assert!(path.with_extension("damaged").exists());
        }
    }

    #[test]
    fn another_name_or_address_is_another_host() {
        let folder = tempfile::tempdir().unwrap();
        let host_as = |name: &str, port: u16| {
            let (mut store, mut opened) = Store::open(&folder.path().join("store.redb")).unwrap();
            store.bind(&mut opened.identity, name, ([127, 0, 0, 1], port).into()).unwrap();
            opened.identity.host
        };
        let [first, restarted, renamed, moved, again] =
            [("a", 1), ("a", 1), ("b", 1), ("b", 2), ("b", 2)].map(|(name, port)| host_as(name, port));
        assert!(first == restarted && restarted != renamed && renamed != moved && moved == again);
    }
}
