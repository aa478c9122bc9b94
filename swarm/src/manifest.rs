//! A file's list of chunks. It comes in signed pages, so that it can travel before the file has been read to its end.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use prost::Message;
use treecast_proto::{MAX_BLOCK_BYTES, PageBody, SignedPage, id::SessionId};

use crate::{
    chunks::ChunkIndex,
    tuning::{MAX_CHUNKS, MAX_PAGE_CHUNKS, PAGE_SPAN_BYTES},
};

const HASH_BYTES: usize = blake3::OUT_LEN;

/// A chunk's name: the BLAKE3 hash of its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkHash(pub [u8; HASH_BYTES]);

impl ChunkHash {
    /// The name of these bytes.
    pub fn of(data: &[u8]) -> Self {
        Self(blake3::hash(data).into())
    }
}

/// What a source says of one chunk.
#[derive(Clone, Debug, PartialEq)]
pub struct Listing {
    /// Its name.
    pub hash: ChunkHash,
    /// In bytes.
    pub length: u32,
    /// The sender's marks on the block, which its receivers are given unchanged: when it was written,
    pub stamp_us: u64,
    /// whether a player could start at it,
    pub entry: bool,
    /// and what that player would need first.
    pub tables: Bytes,
}

/// A chunk in its file.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// What the source said.
    pub listing: Listing,
    /// Where it starts.
    pub offset: u64,
    /// On the file's last chunk: the hash of the whole file.
    pub digest: Option<Bytes>,
}

/// Why a page is of no use.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PageError {
    /// It cannot be decoded, or its lists do not fit together.
    #[error("the page is malformed")]
    Malformed,
    /// It does not follow the manifest's last page.
    #[error("the page does not follow the one before it")]
    OutOfPlace,
}

/// A run of the manifest, checked for form. Its signature is the driver's to check.
#[derive(Debug)]
pub struct Page {
    signed: SignedPage,
    session: SessionId,
    body: PageBody,
}

impl Page {
    /// Decodes a page.
    pub fn open(signed: SignedPage) -> Result<Self, PageError> {
        let body = PageBody::decode(signed.body.clone()).map_err(|_| PageError::Malformed)?;
        let session = SessionId::from_wire(body.session).ok_or(PageError::Malformed)?;
        let count = body.lengths.len();
        let lists_agree =
            body.hashes.len() == count * HASH_BYTES && body.stamps_us.len() == count && body.entries.len() == count;
        let within_limits = (1..=MAX_PAGE_CHUNKS).contains(&count)
            && body.first_chunk <= MAX_CHUNKS - count as u32
            && body.lengths.iter().all(|&length| length as usize <= MAX_BLOCK_BYTES);
        let digest_fits = [0, HASH_BYTES].contains(&body.digest.len());
        if lists_agree && within_limits && digest_fits {
            Ok(Self { signed, session, body })
        } else {
            Err(PageError::Malformed)
        }
    }

    /// The page as it travels and is stored.
    pub fn signed(&self) -> &SignedPage {
        &self.signed
    }

    /// The file that it belongs to.
    pub fn session(&self) -> SessionId {
        self.session
    }

    /// Its place in the manifest, from zero.
    pub fn number(&self) -> u32 {
        self.body.number
    }

    /// Each chunk that it lists, with its name.
    pub fn chunks(&self) -> impl Iterator<Item = (ChunkIndex, ChunkHash)> {
        let (hashes, _) = self.body.hashes.as_chunks();
        self.range().map(ChunkIndex).zip(hashes.iter().copied().map(ChunkHash))
    }

    /// The same page of another session, signed by `sign`.
    pub fn for_session(&self, session: SessionId, sign: impl FnOnce(Bytes) -> SignedPage) -> Self {
        let body = PageBody { session: session.to_wire(), ..self.body.clone() };
        Self::open(sign(body.encode_to_vec().into())).expect("only its session has changed")
    }

    /// The bytes of the file that it lists.
    pub fn span_bytes(&self) -> u64 {
        self.bytes_before(self.body.lengths.len())
    }

    fn range(&self) -> Range<u32> {
        self.body.first_chunk..self.body.first_chunk + self.body.lengths.len() as u32
    }

    fn bytes_before(&self, position: usize) -> u64 {
        self.body.lengths[..position].iter().copied().map(u64::from).sum()
    }

    fn hash(&self, position: usize) -> ChunkHash {
        let (hashes, _) = self.body.hashes.as_chunks();
        ChunkHash(hashes[position])
    }

    fn entry(&self, position: usize) -> Entry {
        let body = &self.body;
        let ends_page = position + 1 == body.lengths.len();
        let listing = Listing {
            hash: self.hash(position),
            length: body.lengths[position],
            stamp_us: body.stamps_us[position],
            entry: body.entries[position],
            tables: if ends_page { body.tables.clone() } else { Bytes::new() },
        };
        let digest = (ends_page && !body.digest.is_empty()).then(|| body.digest.clone());
        Entry { listing, offset: body.offset + self.bytes_before(position), digest }
    }
}

/// The pages of one file so far, from the first on.
#[derive(Clone, Debug, Default)]
pub struct Manifest {
    pages: Vec<Arc<Page>>,
    bytes: u64,
}

impl Manifest {
    /// Adds the next page. After an error the manifest is as it was.
    pub fn push(&mut self, page: Arc<Page>) -> Result<(), PageError> {
        if !self.accepts(&page) {
            return Err(PageError::OutOfPlace);
        }
        self.bytes += page.span_bytes();
        self.pages.push(page);
        Ok(())
    }

    /// Whether the page is the next.
    pub fn accepts(&self, Page { body, .. }: &Page) -> bool {
        let follows =
            body.number == self.page_count() && body.first_chunk == self.chunks() && body.offset == self.bytes;
        follows && !self.is_complete()
    }

    /// The pages.
    pub fn pages(&self) -> &[Arc<Page>] {
        &self.pages
    }

    /// How many pages it has.
    pub fn page_count(&self) -> u32 {
        self.pages.len() as u32
    }

    /// How many chunks it lists.
    pub fn chunks(&self) -> u32 {
        self.pages.last().map_or(0, |page| page.range().end)
    }

    /// The sum of their lengths.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The hash of the whole file, once the last page is here.
    pub fn digest(&self) -> Option<&Bytes> {
        self.pages.last().map(|page| &page.body.digest).filter(|digest| !digest.is_empty())
    }

    /// Whether it lists the whole file.
    pub fn is_complete(&self) -> bool {
        self.digest().is_some()
    }

    /// All that it says of a chunk.
    pub fn entry(&self, chunk: ChunkIndex) -> Option<Entry> {
        self.find(chunk).map(|(page, position)| page.entry(position))
    }

    /// A chunk's name.
    pub fn hash(&self, chunk: ChunkIndex) -> Option<ChunkHash> {
        self.find(chunk).map(|(page, position)| page.hash(position))
    }

    /// A chunk's length.
    pub fn length(&self, chunk: ChunkIndex) -> Option<u32> {
        self.find(chunk).map(|(page, position)| page.body.lengths[position])
    }

    /// The page that lists a chunk, and the chunk's position in it.
    fn find(&self, chunk: ChunkIndex) -> Option<(&Page, usize)> {
        let number = self.pages.partition_point(|page| page.range().end <= chunk.0);
        let page = self.pages.get(number)?;
        Some((page, (chunk.0 - page.body.first_chunk) as usize))
    }
}

/// Gathers a source's chunks into the next page of its manifest.
#[derive(Debug)]
pub struct PageWriter {
    body: PageBody,
    hashes: Vec<u8>,
    span_bytes: u64,
}

impl PageWriter {
    /// Carries on after the pages of `manifest`.
    pub fn after(session: SessionId, manifest: &Manifest) -> Self {
        let body = PageBody {
            session: session.to_wire(),
            number: manifest.page_count(),
            first_chunk: manifest.chunks(),
            offset: manifest.bytes(),
            ..PageBody::default()
        };
        Self { body, hashes: Vec::new(), span_bytes: 0 }
    }

    /// Adds a chunk to a page that is not full. `digest` comes with the file's last chunk.
    pub fn push(&mut self, listing: Listing, digest: Option<Bytes>) {
        assert!(!self.is_full(), "a full page is closed before the next chunk");
        self.hashes.extend(listing.hash.0);
        self.span_bytes += u64::from(listing.length);
        self.body.lengths.push(listing.length);
        self.body.stamps_us.push(listing.stamp_us);
        self.body.entries.push(listing.entry);
        self.body.tables = listing.tables;
        self.body.digest = digest.unwrap_or_default();
    }

    /// Whether it has no chunk yet.
    pub fn is_empty(&self) -> bool {
        self.body.lengths.is_empty()
    }

    /// Whether it must be closed before another chunk is added.
    pub fn is_full(&self) -> bool {
        let must_end_here = !self.body.tables.is_empty() || !self.body.digest.is_empty();
        must_end_here || self.body.lengths.len() >= MAX_PAGE_CHUNKS || self.span_bytes >= PAGE_SPAN_BYTES
    }

    /// Closes the page, has `sign` sign its encoded body, and starts the next. It fails on a file of too many chunks.
    pub fn close(&mut self, sign: impl FnOnce(Bytes) -> SignedPage) -> Result<Page, PageError> {
        let next = PageBody {
            session: self.body.session,
            number: self.body.number + 1,
            first_chunk: self.body.first_chunk + self.body.lengths.len() as u32,
            offset: self.body.offset + std::mem::take(&mut self.span_bytes),
            ..PageBody::default()
        };
        let mut body = std::mem::replace(&mut self.body, next);
        body.hashes = std::mem::take(&mut self.hashes).into();
        Page::open(sign(body.encode_to_vec().into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(length: u32) -> Listing {
        Listing { hash: ChunkHash([length as u8; 32]), length, stamp_us: 7, entry: true, tables: Bytes::new() }
    }

    fn unsigned(body: Bytes) -> SignedPage {
        SignedPage { body, ..SignedPage::default() }
    }

    /// Chunks of 10 and 20 bytes, and then a last one of 30.
    fn two_pages() -> [Arc<Page>; 2] {
        let mut writer = PageWriter::after(SessionId::from_wire(1).unwrap(), &Manifest::default());
        writer.push(listing(10), None);
        writer.push(listing(20), None);
        let first = writer.close(unsigned).unwrap();
        writer.push(listing(30), Some(vec![9; 32].into()));
        [first, writer.close(unsigned).unwrap()].map(Arc::new)
    }

    #[test]
    fn pages_give_each_chunk_its_place() {
        let mut manifest = Manifest::default();
        two_pages().into_iter().for_each(|page| manifest.push(page).unwrap());
        let entry = |index| manifest.entry(ChunkIndex(index));
        assert_eq!(entry(1), Some(Entry { listing: listing(20), offset: 10, digest: None }));
        assert_eq!(entry(2), Some(Entry { listing: listing(30), offset: 30, digest: Some(vec![9; 32].into()) }));
        assert_eq!(entry(3), None);
    }

    #[test]
    fn a_page_out_of_its_place_is_refused() {
        let [first, second] = two_pages();
        let mut manifest = Manifest::default();
        assert_eq!(manifest.push(second), Err(PageError::OutOfPlace));
        manifest.push(first.clone()).unwrap();
        assert_eq!(manifest.push(first), Err(PageError::OutOfPlace));
    }

    #[test]
    fn lists_of_unequal_length_are_refused() {
        let mut body = two_pages()[0].body.clone();
        body.lengths.push(5);
        assert_eq!(Page::open(unsigned(body.encode_to_vec().into())).unwrap_err(), PageError::Malformed);
    }
}
