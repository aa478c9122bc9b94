//! Reading a file straight from a sender's own input, which it hands over as an open descriptor.
//!
//! Those bytes pass through no connection. Each input has a thread of its own, so a slow disk holds up nothing else.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, Read, Seek},
    os::unix::fs::FileExt,
    sync::Arc,
    time::Instant,
};

use bytes::Bytes;
use tokio::{sync::mpsc, task::JoinSet};
use treecast_content::{CHANGED, Cutter, Stamp};
use treecast_proto::Block;
use treecast_swarm::{ChunkHash, Manifest};

use crate::{
    files::Spool,
    handover::Mailbox,
    tuning::{READ_AHEAD_BATCHES, READ_BATCH_BLOCKS},
};

type Batch = io::Result<Vec<Block>>;

/// The reading stops when this is dropped.
pub struct Reading {
    batches: mpsc::Receiver<Batch>,
    batch: std::vec::IntoIter<Block>,
    _waiting_for_file: JoinSet<()>,
}

impl Reading {
    /// Waits for the sender's file, and reads on after the blocks that the spool has.
    pub fn start(mailbox: Mailbox, spool: Arc<Spool>) -> Self {
        let (queue, batches) = mpsc::channel(READ_AHEAD_BATCHES);
        let mut waiting_for_file = JoinSet::new();
        waiting_for_file.spawn(async move {
            let started = mailbox.receive().await.and_then(|file| {
                let Some(stored) = spool.with_manifest(stored_blocks) else { return Ok(()) };
                let reader = Reader::new(stored, queue.clone());
                std::thread::Builder::new().name("input".into()).spawn(move || reader.run(&file)).map(drop)
            });
            if let Err(error) = started {
                let _ = queue.send(Err(error)).await;
            }
        });
        Self { batches, batch: Vec::new().into_iter(), _waiting_for_file: waiting_for_file }
    }

    /// It waits for ever if no file is handed over, and after the last block. Nothing is lost if the wait is given up.
    pub async fn next_block(&mut self) -> io::Result<Block> {
        loop {
            if let Some(block) = self.batch.next() {
                return Ok(block);
            }
            match self.batches.recv().await {
                Some(batch) => self.batch = batch?.into_iter(),
                None => std::future::pending().await,
            }
        }
    }
}

/// `None` if the stream has ended.
fn stored_blocks(manifest: &Manifest) -> Option<VecDeque<ChunkHash>> {
    let hashes = manifest.pages().iter().flat_map(|page| page.chunks()).map(|(_, hash)| hash);
    (!manifest.is_complete()).then(|| hashes.collect())
}

struct Reader {
    /// The blocks that an earlier call has left in the spool, and that have yet to be read again.
    stored: VecDeque<ChunkHash>,
    batch: Vec<Block>,
    queue: mpsc::Sender<Batch>,
    began: Instant,
}

impl Reader {
    fn new(stored: VecDeque<ChunkHash>, queue: mpsc::Sender<Batch>) -> Self {
        Self { stored, batch: Vec::new(), queue, began: Instant::now() }
    }

    fn run(mut self, file: &File) {
        if let Err(error) = self.read(file) {
            let _ = self.queue.blocking_send(Err(error));
        }
    }

    /// It fails if the file changes meanwhile, since its blocks would be of no one version.
    fn read(&mut self, mut file: &File) -> io::Result<()> {
        let stamp = Stamp::of(file)?;
        let mut input = Hashing { offset: file.stream_position()?, file, hasher: blake3::Hasher::new() };
        Cutter::default().cut_all(&mut input, &mut |data| self.on_block(data))?;
        stamp.map_or(Ok(()), |stamp| stamp.check(file))?;
        if !self.stored.is_empty() {
            return Err(io::Error::other(CHANGED));
        }
        let digest = Bytes::copy_from_slice(input.hasher.finalize().as_bytes());
        self.push(Block { last: true, digest, ..Block::default() });
        self.flush()
    }

    /// The same bytes are always cut alike, so the stored blocks come again unless the file has changed.
    fn on_block(&mut self, data: Bytes) -> io::Result<()> {
        if self.queue.is_closed() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        if let Some(stored) = self.stored.pop_front() {
            return if stored == ChunkHash::of(&data) { Ok(()) } else { Err(io::Error::other(CHANGED)) };
        }
        self.push(Block { data, ..Block::default() });
        if self.batch.len() < READ_BATCH_BLOCKS { Ok(()) } else { self.flush() }
    }

    fn push(&mut self, block: Block) {
        self.batch.push(Block { stamp_us: self.began.elapsed().as_micros() as u64, ..block });
    }

    fn flush(&mut self) -> io::Result<()> {
        let batch = std::mem::take(&mut self.batch);
        self.queue.blocking_send(Ok(batch)).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

/// Reads a file without moving its position, which the sender shares, and hashes all that it reads.
struct Hashing<'a> {
    file: &'a File,
    offset: u64,
    hasher: blake3::Hasher,
}

impl Read for Hashing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read_at(buffer, self.offset)?;
        self.offset += length as u64;
        self.hasher.update(&buffer[..length]);
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{SeekFrom, Write};

    use super::*;

    fn noise_file() -> (File, Vec<u8>) {
        let mut bytes = vec![0; 1_000_000];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&bytes).unwrap();
        file.rewind().unwrap();
        (file, bytes)
    }

    /// What is read after these blocks, the one that ends the stream included.
    fn read_after(stored: &[Block], file: &File) -> io::Result<Vec<Block>> {
        let (queue, mut batches) = mpsc::channel(1000);
        Reader::new(stored.iter().map(|block| ChunkHash::of(&block.data)).collect(), queue).run(file);
        let batches: io::Result<Vec<_>> = std::iter::from_fn(|| batches.blocking_recv()).collect();
        Ok(batches?.concat())
    }

    fn joined(blocks: &[Block]) -> Vec<u8> {
        blocks.iter().flat_map(|block| block.data.to_vec()).collect()
    }

    #[test]
    fn a_file_is_read_from_its_position_and_a_second_call_carries_on_after_what_is_stored() {
        let (mut file, bytes) = noise_file();
        file.seek(SeekFrom::Start(7)).unwrap();
        let blocks = read_after(&[], &file).unwrap();
        assert!(joined(&blocks) == bytes[7..]);

        let rest = read_after(&blocks[..5], &file).unwrap();
        assert!(joined(&rest) == joined(&blocks[5..]));
        let end = rest.last().unwrap();
        assert!(end.last && end.digest == blake3::hash(&bytes[7..]).as_bytes()[..]);
    }

    #[test]
    fn a_file_that_was_rewritten_or_cut_short_between_two_calls_is_refused() {
        let changes: [fn(&File, u64); 2] =
            [|file, _| file.write_all_at(b"new", 9).unwrap(), |file, first_block| file.set_len(first_block).unwrap()];
        for change in changes {
            let (file, _) = noise_file();
            let blocks = read_after(&[], &file).unwrap();
            change(&file, blocks[0].data.len() as u64);
            assert_eq!(read_after(&blocks[..5], &file).unwrap_err().to_string(), CHANGED);
        }
    }
}
