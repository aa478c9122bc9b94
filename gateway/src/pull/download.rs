//! Reading described content from its origin, through as many requests as that takes.

use std::{ops::Range, sync::Arc};

use bytes::{Buf, Bytes};
use headers::{ContentRange, HeaderMapExt};
use hyper::{HeaderMap, Method, StatusCode};
use ring::digest::Context;

use super::{
    description::{Description, Validator},
    digest::Digest,
};
use crate::{
    origin::{Answer, Client, Target},
    reply::Failure,
    tuning::{MAX_FRUITLESS_REQUESTS, RETRY_PAUSE},
};

pub struct Download {
    client: Arc<Client>,
    target: Target,
    description: Arc<Description>,
    /// What is still to be given. An unknown end is `u64::MAX`.
    span: Range<u64>,
    check: Check,
    response: Option<Answer>,
    fruitless_requests: u32,
}

/// How it is known that the bytes are right, and that one response continues another.
enum Check {
    /// By the origin's word that nothing has changed.
    Validator,
    /// By the hash of them all.
    Digest(Digest, Box<Context>),
    /// A new response must repeat what has been given, which has this hash.
    Repetition(Box<blake3::Hasher>),
}

pub enum Fault {
    /// Another request may do better.
    Passing(Failure),
    /// The origin will not give it.
    Refused(Failure),
    /// Bytes that have been given are wrong, or of content that is gone. Nothing may follow them.
    Wrong(Failure),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        let (Fault::Passing(failure) | Fault::Refused(failure) | Fault::Wrong(failure)) = fault;
        failure
    }
}

fn changed() -> Fault {
    Fault::Wrong(Failure::bad_gateway("the content has changed at the origin"))
}

impl Download {
    /// `None` if the span starts within content whose responses may differ from each other.
    pub fn new(client: Arc<Client>, target: Target, description: Arc<Description>, span: Range<u64>) -> Option<Self> {
        let is_all = span == (0..description.size.unwrap_or(u64::MAX));
        let check = match &description.validator {
            Validator::Digest(digest) if is_all => Check::Digest(digest.clone(), Box::new(digest.hasher())),
            Validator::Digest(_) | Validator::Strong(_) => Check::Validator,
            Validator::Weak(_) | Validator::Missing if span.start == 0 => Check::Repetition(Box::default()),
            Validator::Weak(_) | Validator::Missing => return None,
        };
        Some(Self { client, target, description, span, check, response: None, fruitless_requests: 0 })
    }

    /// Spares the hashing of bytes that are known to match their digest.
    pub fn trust_skipped_bytes(&mut self) {
        if matches!(self.check, Check::Digest(..)) {
            self.check = Check::Validator;
        }
    }

    /// These are the next bytes, which have come in another way.
    pub fn skip(&mut self, data: &[u8]) {
        self.span.start += data.len() as u64;
        match &mut self.check {
            Check::Validator => {}
            Check::Digest(_, hasher) => hasher.update(data),
            Check::Repetition(hasher) => _ = hasher.update(data),
        }
    }

    /// The next bytes, or `None` at the end. The last of a known length come only if all are right.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        let data = loop {
            match self.read().await {
                Err(Fault::Passing(_)) if self.fruitless_requests < MAX_FRUITLESS_REQUESTS => {
                    self.response = None;
                    tokio::time::sleep(RETRY_PAUSE * self.fruitless_requests).await;
                }
                other => break other?,
            }
        };
        self.fruitless_requests = 0;
        match &data {
            Some(data) => self.skip(data),
            None => self.span.end = self.span.start,
        }
        if self.span.is_empty() {
            self.verify()?;
        }
        Ok(data)
    }

    /// Checks the bytes against their digest, once all have been given or skipped.
    pub fn verify(&self) -> Result<(), Fault> {
        match &self.check {
            Check::Digest(digest, hasher) if !digest.is_result_of(Context::clone(hasher)) => {
                Err(Fault::Wrong(Failure::bad_gateway(format!("the origin's bytes do not have the digest {digest}"))))
            }
            _ => Ok(()),
        }
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Fault> {
        if self.span.is_empty() {
            return Ok(None);
        }
        let mut data = Bytes::new();
        if self.response.is_none() {
            self.fruitless_requests += 1;
            let mut response = self.request().await?;
            data = self.catch_up(&mut response).await?;
            self.response = Some(response);
        }
        let response = self.response.as_mut().expect("it has just been set");
        while data.is_empty() {
            data = match response.next().await.map_err(Fault::Passing)? {
                Some(data) => data,
                None if self.span.end == u64::MAX && response.status == StatusCode::OK => return Ok(None),
                None => return Err(ended_early()),
            };
        }
        let wanted = usize::try_from(self.span.end - self.span.start).unwrap_or(usize::MAX);
        if data.len() >= wanted && self.description.size == Some(self.span.end) {
            // A response with no length of its own may be longer than the content was said to be.
            if data.len() > wanted || response.next().await.map_err(Fault::Passing)?.is_some() {
                return Err(changed());
            }
        }
        data.truncate(wanted);
        Ok(Some(data))
    }

    async fn request(&self) -> Result<Answer, Fault> {
        let mut headers = HeaderMap::new();
        let is_part = self.description.size.is_some_and(|size| self.span != (0..size));
        if is_part && self.may_join_parts() {
            headers.typed_insert(headers::Range::bytes(self.span.clone()).expect("the span is not empty"));
        }
        let answer = self.client.send(&self.target, Method::GET, headers).await.map_err(Fault::Passing)?;
        let refusal = format!("the origin answers {}", answer.status);
        match answer.status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT if self.description.agrees_with(&Description::of(&answer)) => {
                Ok(answer)
            }
            StatusCode::OK | StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE => Err(changed()),
            status if status.is_server_error() => Err(Fault::Passing(Failure::new(status, refusal))),
            status if status.is_client_error() => Err(Fault::Refused(Failure::new(status, refusal))),
            _ => Err(Fault::Refused(Failure::bad_gateway(refusal))),
        }
    }

    /// A date is trusted as far as `If-Range` trusts one. A weak tag is not.
    fn may_join_parts(&self) -> bool {
        match &self.description.validator {
            Validator::Weak(value) => !value.as_bytes().starts_with(b"W/"),
            other => other.is_exact(),
        }
    }

    /// Passes over what a response has before the span, and gives the bytes that it has read beyond that.
    async fn catch_up(&self, response: &mut Answer) -> Result<Bytes, Fault> {
        let start = match response.status {
            StatusCode::OK => Some(0),
            _ => response.headers.typed_get::<ContentRange>().and_then(|range| Some(range.bytes_range()?.0)),
        };
        let misplaced = || Fault::Refused(Failure::bad_gateway("the origin sends another range than it is asked for"));
        let mut excess = start.and_then(|start| self.span.start.checked_sub(start)).ok_or_else(misplaced)?;
        let mut repeated = blake3::Hasher::new();
        let mut data = Bytes::new();
        while excess > 0 {
            data = response.next().await.map_err(Fault::Passing)?.ok_or_else(ended_early)?;
            let passed = data.len().min(usize::try_from(excess).unwrap_or(usize::MAX));
            repeated.update(&data[..passed]);
            data.advance(passed);
            excess -= passed as u64;
        }
        match &self.check {
            Check::Repetition(given) if start == Some(0) && given.finalize() != repeated.finalize() => Err(changed()),
            _ => Ok(data),
        }
    }
}

fn ended_early() -> Fault {
    Fault::Passing(Failure::bad_gateway("the origin's body ends early"))
}
