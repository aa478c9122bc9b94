//! A response's body: from the cache for as long as that works, and else straight from the origin.

use bytes::Bytes;
use treecast_node::{
    Error,
    backend::{Reader, Source},
};

use super::download::Download;
use crate::{
    origin::Answer,
    reply::{Content, Failure, length_of},
    traffic::Traffic,
    tuning::RANGE_PATIENCE,
};

pub struct Delivery {
    /// `None` once the cache has been given up.
    pub reader: Option<Reader>,
    /// It keeps step with the reader, so that it can take over at any byte.
    pub download: Option<Download>,
    /// `u64::MAX`, less what has been given, if the length is unknown.
    pub remaining: u64,
    pub traffic: Traffic,
}

impl Delivery {
    /// The first bytes of a range, from an origin that has ranges. They come from there if the fetch is far behind.
    pub async fn first_of_range(&mut self) -> Result<Vec<Bytes>, Failure> {
        if let Some(reader) = self.reader.as_mut().filter(|_| self.download.is_some()) {
            let is_late = tokio::time::timeout(RANGE_PATIENCE, reader.until_reached()).await.is_err();
            self.reader.take_if(|_| is_late);
        }
        self.next().await
    }

    /// `None` if the download has to take over.
    async fn read_cache(&mut self) -> Result<Option<(Source, Vec<Bytes>)>, Failure> {
        let Some(reader) = &mut self.reader else { return Ok(None) };
        match reader.read(self.remaining).await {
            Ok(pieces) => {
                if let Some(download) = &mut self.download {
                    pieces.iter().for_each(|piece| download.skip(piece));
                    if pieces.is_empty() || length_of(&pieces) as u64 == self.remaining {
                        download.verify()?;
                    }
                }
                Ok(Some((reader.source(), pieces)))
            }
            // The bytes that have been given are wrong, so nothing may complete them.
            Err(Error::Invalid(reason)) => Err(Failure::bad_gateway(reason)),
            Err(error) => {
                tracing::info!(%error, "the gateway turns from its cache to the origin");
                self.reader = None;
                Ok(None)
            }
        }
    }
}

impl Content for Delivery {
    async fn next(&mut self) -> Result<Vec<Bytes>, Failure> {
        if self.remaining == 0 {
            return Ok(Vec::new());
        }
        let (source, pieces) = match (self.read_cache().await?, &mut self.download) {
            (Some(read), _) => read,
            (None, Some(download)) => (Source::Origin, Vec::from_iter(download.next().await?)),
            (None, None) => return Err(Failure::unavailable("the cache has failed, and the origin cannot continue")),
        };
        self.remaining -= length_of(&pieces) as u64;
        self.traffic.count_served(source, length_of(&pieces));
        Ok(pieces)
    }
}

/// The body of an origin's response, as it comes.
pub struct Relay {
    pub answer: Answer,
    pub traffic: Traffic,
}

impl Content for Relay {
    async fn next(&mut self) -> Result<Vec<Bytes>, Failure> {
        let pieces = Vec::from_iter(self.answer.next().await?);
        self.traffic.count_served(Source::Origin, length_of(&pieces));
        Ok(pieces)
    }
}
