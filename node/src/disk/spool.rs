//! One complete stream on disk.
//!
//! Its folder holds the encoded `announcement` and, for each lane, `N.chunks` with the encoded chunks end to end and
//! `N.index` with where each one ends, as 64 little-endian bits. Nothing is flushed: the page cache outlives a killed
//! process, and after a power cut the signatures tell what is whole.

use std::{
    fs::{self, File},
    io::{self, IoSlice, Read, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use prost::Message;
use treecast_proto::{Announcement, Chunk};

use crate::{
    net::{MAX_CHUNK_BYTES, encode},
    signing::Verifier,
};

const ENTRY_BYTES: u64 = 8;
/// The most chunks in one read, however small they are.
const MAX_LOAD_CHUNKS: u64 = 1024;
/// Room for the usual fields beside a chunk's data.
const HEAD_BYTES: usize = 192;

pub struct Spool {
    pub announcement: Announcement,
    pub lanes: Vec<Lane>,
}

pub struct Lane {
    chunks: File,
    index: File,
    /// How many chunks it holds, and their size.
    pub count: u64,
    bytes: u64,
}

impl Spool {
    pub fn create(folder: &Path, announcement: Announcement) -> io::Result<Self> {
        fs::create_dir(folder)?;
        fs::write(folder.join("announcement"), announcement.encode_to_vec())?;
        let lanes = (0..announcement.lanes).map(|lane| Lane::open(folder, lane)).collect::<io::Result<_>>()?;
        Ok(Self { announcement, lanes })
    }

    /// Opens what an earlier run left, and cuts off whatever was half written.
    pub fn restore(folder: &Path) -> io::Result<Self> {
        let announcement = Announcement::decode(&fs::read(folder.join("announcement"))?[..])?;
        announcement.check().map_err(io::Error::other)?;
        let mut lanes = Vec::new();
        for number in 0..announcement.lanes {
            let mut lane = Lane::open(folder, number)?;
            let whole = |chunk: &Chunk| chunk.signer == announcement.signer && Verifier::default().verify(chunk);
            let mut count = lane.count;
            while count > 0 && !lane.load(count - 1, 0).is_ok_and(|chunks| whole(&chunks[0])) {
                count -= 1;
            }
            lane.cut(count)?;
            lanes.push(lane);
        }
        Ok(Self { announcement, lanes })
    }

    /// Cuts all lanes to the shortest, since a sender resumes by whole blocks.
    pub fn level(&mut self) -> io::Result<u64> {
        let blocks = self.lanes.iter().map(|lane| lane.count).min().unwrap_or(0);
        self.lanes.iter_mut().try_for_each(|lane| lane.cut(blocks))?;
        Ok(blocks)
    }

    pub fn bytes(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.bytes).sum()
    }
}

impl Lane {
    fn open(folder: &Path, lane: u32) -> io::Result<Self> {
        let open =
            |kind| File::options().read(true).append(true).create(true).open(folder.join(format!("{lane}.{kind}")));
        let (chunks, index) = (open("chunks")?, open("index")?);
        Ok(Self { count: index.metadata()?.len() / ENTRY_BYTES, bytes: chunks.metadata()?.len(), chunks, index })
    }

    /// One write for all the chunks, and one for their index.
    pub fn append<'a>(&mut self, chunks: impl IntoIterator<Item = &'a Chunk>) -> io::Result<()> {
        let (mut encoded, mut entries, mut end) = (Vec::new(), Vec::new(), self.bytes);
        for (chunk, due) in chunks.into_iter().zip(self.count..) {
            if chunk.seq != due {
                return Err(io::Error::other(format!("chunk {} came where {due} was due", chunk.seq)));
            }
            let mut head = Vec::with_capacity(HEAD_BYTES);
            let data = encode::head(chunk.clone(), &mut head);
            end += (head.len() + data.len()) as u64;
            entries.extend(end.to_le_bytes());
            encoded.push((head, data));
        }
        let mut parts: Vec<_> =
            encoded.iter().flat_map(|(head, data)| [IoSlice::new(head), IoSlice::new(data)]).collect();
        let mut parts = &mut parts[..];
        while !parts.is_empty() {
            match self.chunks.write_vectored(parts)? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut parts, written),
            }
        }
        self.index.write_all(&entries)?;
        (self.count, self.bytes) = (self.count + encoded.len() as u64, end);
        Ok(())
    }

    /// At least one chunk, and more while they fit in `bytes`.
    pub fn load(&self, from: u64, bytes: usize) -> io::Result<Vec<Arc<Chunk>>> {
        let damaged = || io::Error::other(format!("chunk {from} is missing or damaged"));
        let wanted = self.count.checked_sub(from).filter(|&left| left > 0).ok_or_else(damaged)?.min(MAX_LOAD_CHUNKS);
        let start = self.start_of(from)?;
        let mut entries = vec![0; (wanted * ENTRY_BYTES) as usize];
        self.index.read_exact_at(&mut entries, from * ENTRY_BYTES)?;
        let (mut lengths, mut end) = (Vec::new(), start);
        for &entry in entries.as_chunks().0 {
            let length = u64::from_le_bytes(entry).checked_sub(end).filter(|&n| n <= MAX_CHUNK_BYTES as u64);
            if !lengths.is_empty() && length.is_none_or(|length| end + length - start > bytes as u64) {
                break;
            }
            let length = length.ok_or_else(damaged)?;
            lengths.push(length as usize);
            end += length;
        }
        let mut buffer = Vec::with_capacity((end - start) as usize);
        (&self.chunks).seek(SeekFrom::Start(start))?;
        if (&self.chunks).take(end - start).read_to_end(&mut buffer)? as u64 != end - start {
            return Err(damaged());
        }
        let mut buffer = Bytes::from(buffer);
        let chunks = lengths.into_iter().zip(from..).map(|(length, seq)| {
            Chunk::decode(buffer.split_to(length)).ok().filter(|chunk| chunk.seq == seq).map(Arc::new)
        });
        chunks.collect::<Option<_>>().ok_or_else(damaged)
    }

    /// Whether it holds the stream's last chunk.
    pub fn ended(&self) -> bool {
        self.count > 0 && self.load(self.count - 1, 0).is_ok_and(|chunks| chunks[0].last)
    }

    fn start_of(&self, seq: u64) -> io::Result<u64> {
        let mut entry = [0; ENTRY_BYTES as usize];
        if seq > 0 {
            self.index.read_exact_at(&mut entry, (seq - 1) * ENTRY_BYTES)?;
        }
        Ok(u64::from_le_bytes(entry))
    }

    fn cut(&mut self, count: u64) -> io::Result<()> {
        (self.count, self.bytes) = (count, self.start_of(count)?);
        self.index.set_len(count * ENTRY_BYTES)?;
        self.chunks.set_len(self.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signing::Signer;

    fn chunk(seq: u64) -> Chunk {
        let mut chunk = Chunk { seq, data: vec![seq as u8; 100 * seq as usize].into(), ..Chunk::default() };
        Signer::new(&[1; 32]).sign(&mut chunk);
        chunk
    }

    fn filled(folder: &Path, counts: &[u64]) -> Spool {
        let lanes = counts.len() as u32;
        let announcement = Announcement { name: "a".into(), lanes, signer: chunk(0).signer, ..Announcement::default() };
        let mut spool = Spool::create(folder, announcement).unwrap();
        for (lane, &count) in spool.lanes.iter_mut().zip(counts) {
            lane.append(&(0..count).map(chunk).collect::<Vec<_>>()).unwrap();
        }
        spool
    }

    #[test]
    fn a_load_gives_at_least_one_chunk_and_keeps_to_its_size() {
        let folder = tempfile::tempdir().unwrap();
        let lane = &filled(&folder.path().join("s"), &[5]).lanes[0];
        assert_eq!(lane.load(0, 1 << 20).unwrap(), (0..5).map(chunk).map(Arc::new).collect::<Vec<_>>());
        assert_eq!(lane.load(3, 1).unwrap(), [Arc::new(chunk(3))]);
        assert!(lane.load(5, 1).is_err());
    }

    #[test]
    fn a_torn_tail_is_cut_and_can_be_written_again() {
        type Damage = fn(&mut Vec<u8>);
        let damages: [(&str, Damage); 4] = [
            ("0.chunks", |bytes| bytes.truncate(bytes.len() - 1)),
            ("0.chunks", |bytes| *bytes.last_mut().unwrap() ^= 1),
            ("0.index", |bytes| bytes.truncate(bytes.len() - 3)),
            ("0.index", |bytes| bytes[32..].fill(0xff)),
        ];
        for (name, damage) in damages {
            let parent = tempfile::tempdir().unwrap();
            let folder = parent.path().join("s");
            filled(&folder, &[5, 6]);
            let mut bytes = fs::read(folder.join(name)).unwrap();
            damage(&mut bytes);
            fs::write(folder.join(name), bytes).unwrap();
            let mut spool = Spool::restore(&folder).unwrap();
            assert_eq!(spool.level().unwrap(), 4);
            for lane in &mut spool.lanes {
                lane.append([&chunk(4)]).unwrap();
                assert_eq!(lane.load(3, 1 << 20).unwrap(), [Arc::new(chunk(3)), Arc::new(chunk(4))]);
            }
        }
    }
}
