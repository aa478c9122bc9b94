//! Where each file lies in a packed folder, whose format is `FolderItem` in `versions.proto`.
//!
//! The folder is read only as far as the files that have been asked for, so an early one does not wait for the rest.

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
};

use bytes::{Buf, Bytes};
use prost::Message;
use treecast_node::backend::Reader;
use treecast_proto::{FolderItem, folder_item::Kind};

use crate::{
    reply::Failure,
    tuning::{LISTING_READ_BYTES, MAX_LINKS, MAX_LISTED_ITEMS},
};

/// A folder within the listing, named by the offset of its first item.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct FolderId(u64);

const ROOT: FolderId = FolderId(0);

#[derive(Clone)]
enum Entry {
    File(Range<u64>),
    Folder(FolderId),
    Link(Box<[u8]>),
}

pub struct Listing {
    entries: HashMap<(FolderId, Box<[u8]>), Entry>,
    /// The folders whose ends have not been read, from the outermost on.
    open: Vec<FolderId>,
    /// Where the next item is.
    offset: u64,
    /// The bytes from there on that have been read.
    buffer: Bytes,
}

impl Default for Listing {
    fn default() -> Self {
        Self { entries: HashMap::new(), open: vec![ROOT], offset: 0, buffer: Bytes::new() }
    }
}

impl Listing {
    /// The bytes of the file at a path. Links are followed as far as they stay within the folder.
    pub async fn resolve(&mut self, path: &[u8], reader: &mut Reader) -> Result<Option<Range<u64>>, Failure> {
        let components = |path: &[u8]| path.split(|&byte| byte == b'/').map(Box::from).collect::<VecDeque<Box<[u8]>>>();
        let mut rest = components(path);
        let mut folders = vec![ROOT];
        let mut links = 0;
        while let (Some(name), Some(&folder)) = (rest.pop_front(), folders.last()) {
            match &*name {
                b"" | b"." => {}
                b".." => _ = folders.pop(),
                _ => match self.find(folder, name, reader).await? {
                    Some(Entry::File(extent)) if rest.is_empty() => return Ok(Some(extent)),
                    Some(Entry::Folder(inner)) => folders.push(inner),
                    Some(Entry::Link(target)) if links < MAX_LINKS && !target.starts_with(b"/") => {
                        links += 1;
                        rest = components(&target).into_iter().chain(rest).collect();
                    }
                    _ => break,
                },
            }
        }
        Ok(None)
    }

    async fn find(&mut self, folder: FolderId, name: Box<[u8]>, reader: &mut Reader) -> Result<Option<Entry>, Failure> {
        let key = (folder, name);
        while !self.entries.contains_key(&key) && self.open.contains(&folder) {
            if self.entries.len() + self.open.len() > MAX_LISTED_ITEMS {
                return Err(Failure::unavailable(format!("only a folder's first {MAX_LISTED_ITEMS} items are served")));
            }
            let item = self.read_item(reader).await?;
            self.add(item);
        }
        Ok(self.entries.get(&key).cloned())
    }

    async fn read_item(&mut self, reader: &mut Reader) -> Result<FolderItem, Failure> {
        loop {
            let mut rest = self.buffer.clone();
            if let Ok(item) = FolderItem::decode_length_delimited(&mut rest) {
                self.advance((self.buffer.len() - rest.len()) as u64);
                return Ok(item);
            }
            reader.seek(self.offset.saturating_add(self.buffer.len() as u64));
            let more = reader.read(LISTING_READ_BYTES).await.map_err(Failure::unavailable)?;
            if more.is_empty() || self.buffer.len() as u64 > LISTING_READ_BYTES {
                return Err(Failure::unavailable("the folder's listing is malformed"));
            }
            self.buffer = [&self.buffer[..], &more.concat()].concat().into();
        }
    }

    fn add(&mut self, item: FolderItem) {
        let folder = *self.open.last().expect("items are read only while a folder is open");
        let entry = match item.kind {
            Some(Kind::File(file)) => {
                let start = self.offset;
                self.advance(file.size);
                Entry::File(start..self.offset)
            }
            Some(Kind::Folder(_)) => {
                self.open.push(FolderId(self.offset));
                Entry::Folder(FolderId(self.offset))
            }
            Some(Kind::Link(target)) => Entry::Link(target[..].into()),
            Some(Kind::End(_)) => {
                self.open.pop();
                return;
            }
            None => return,
        };
        self.entries.insert((folder, item.name[..].into()), entry);
    }

    fn advance(&mut self, bytes: u64) {
        self.offset = self.offset.saturating_add(bytes);
        self.buffer.advance(self.buffer.len().min(usize::try_from(bytes).unwrap_or(usize::MAX)));
    }
}
