//! `/files/NAME[@VERSION][/PATH]`: a published file, or a file in a published folder.

mod listing;

use std::{
    ops::Range,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use hashlink::LruCache;
use hyper::header::ETAG;
use listing::Listing;
use percent_encoding::percent_decode_str;
use treecast_node::backend::{Catalog, Published, Reader};

use crate::{
    call::{Call, decode_name},
    conditions::Selection,
    lock,
    reply::{self, Content, Failure, Response, length_of},
    traffic::Traffic,
    tuning::MAX_LISTINGS,
};

type SharedListing = Arc<tokio::sync::Mutex<Listing>>;

pub struct Files {
    catalog: Catalog,
    /// By their folders' digests.
    listings: Mutex<LruCache<[u8; 32], SharedListing>>,
    traffic: Traffic,
}

impl Files {
    pub fn new(catalog: Catalog, traffic: Traffic) -> Self {
        Self { catalog, listings: Mutex::new(LruCache::new(MAX_LISTINGS)), traffic }
    }

    pub async fn answer(&self, route: &str, call: &Call) -> Result<Response, Failure> {
        let (published, name, path) = self.find(route).await?;
        let mut reader = None;
        let extent = match (published.is_folder, path) {
            (true, path) => {
                let reader = reader.insert(self.catalog.open(&published));
                self.find_in_folder(&published, path.unwrap_or_default(), reader).await?
            }
            (false, None) => 0..published.size,
            (false, Some(_)) => return Err(Failure::not_found(format!("{name} is a file, and not a folder"))),
        };

        let file_name = path.unwrap_or_else(|| name.rsplit_once('@').map_or(&name, |(name, _version)| name));
        let media_type = mime_guess::from_path(file_name).first_raw().unwrap_or("application/octet-stream");
        let mut headers = reply::uncached(media_type);
        let tag = format!("\"{}-{:x}\"", hex::encode(&published.digest[..16]), extent.start);
        headers.insert(ETAG, tag.try_into().expect("the tag is ASCII"));
        let selection = Selection::new(call, headers, Some(extent.end - extent.start));
        let Some(span) = selection.span.clone() else { return Ok(selection.without_body()) };

        let mut reader = reader.unwrap_or_else(|| self.catalog.open(&published));
        reader.seek(extent.start + span.start);
        let mut part = Part { reader, remaining: span.end - span.start, traffic: self.traffic.clone() };
        let first = part.next().await?;
        Ok(selection.with_body(reply::streamed(first, part)))
    }

    /// The version, its name and the path within it. A name may hold slashes, so the longest that exists counts.
    async fn find<'a>(&self, route: &'a str) -> Result<(Published, String, Option<&'a str>), Failure> {
        let first = decode_name(route.split('/').next().unwrap_or_default())?;
        let ends = route.match_indices('/').map(|(at, _)| at).chain([route.len()]);
        let splits = ends.map_while(|end| Some((decode_name(&route[..end]).ok()?, route.get(end + 1..))));
        let (mut names, mut paths): (Vec<_>, Vec<_>) = splits.unzip();
        names.reverse();
        paths.reverse();
        let found = self.catalog.find(&names).await.map_err(Failure::unavailable)?;
        let (index, published) = found.ok_or_else(|| Failure::not_found(format!("the group keeps no {first}")))?;
        Ok((published, names.swap_remove(index), paths[index]))
    }

    async fn find_in_folder(&self, folder: &Published, path: &str, reader: &mut Reader) -> Result<Range<u64>, Failure> {
        let listing = {
            let mut listings = lock(&self.listings);
            let listing = listings.remove(&folder.digest).unwrap_or_default();
            listings.insert(folder.digest, listing.clone());
            listing
        };
        let path: Vec<u8> = percent_decode_str(path).collect();
        let extent = listing.lock().await.resolve(&path, reader).await?;
        let extent = extent.filter(|extent| extent.end <= folder.size);
        extent.ok_or_else(|| Failure::not_found(format!("the folder has no file /{}", String::from_utf8_lossy(&path))))
    }
}

/// A run of a version's bytes.
struct Part {
    reader: Reader,
    remaining: u64,
    traffic: Traffic,
}

impl Content for Part {
    async fn next(&mut self) -> Result<Vec<Bytes>, Failure> {
        if self.remaining == 0 {
            return Ok(Vec::new());
        }
        let pieces = self.reader.read(self.remaining).await.map_err(Failure::unavailable)?;
        self.remaining -= length_of(&pieces) as u64;
        self.traffic.count_served(self.reader.source(), length_of(&pieces));
        Ok(pieces)
    }
}
