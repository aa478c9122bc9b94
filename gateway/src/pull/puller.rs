//! The steps from a client's request to its response.

use std::{
    io,
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use hashlink::LruCache;
use hyper::{
    HeaderMap, Method, StatusCode,
    header::{
        CACHE_CONTROL, HeaderName, HeaderValue, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE,
        IF_UNMODIFIED_SINCE, PRAGMA, RANGE,
    },
};
use treecast_node::backend::{Cache, Generation, Key, Upstream};

use super::{
    delivery::{Delivery, Relay},
    description::{Description, Validator, end_to_end, lists},
    digest::Digest,
    download::{Download, Fault},
    sharing::Sharing,
};
use crate::{
    call::Call,
    conditions::Selection,
    lock,
    origin::{Answer, Client, Target},
    reply::{self, Content, Failure, Response},
    traffic::Traffic,
    tuning::{ADMISSION_LIFETIME, MAX_DESCRIPTIONS, SHARING_WINDOW},
};

const CONDITIONS: [HeaderName; 6] = [RANGE, IF_RANGE, IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE];
const CONTENT_DIGEST: &str = "docker-content-digest";

/// How a URL names its content.
pub enum Naming {
    /// The origin's headers say what is there, and for how long.
    Url,
    /// A registry's tag, which may move at any time.
    Tag,
    Digest(Digest),
}

pub struct Puller {
    pub client: Arc<Client>,
    pub traffic: Traffic,
    cache: Cache,
    /// By their targets' private keys.
    descriptions: Mutex<LruCache<Key, Arc<Description>>>,
}

enum Inquiry {
    Described(Arc<Description>),
    /// The origin has no such content for this client.
    Refused(Box<Answer>),
}

impl Puller {
    pub fn new(client: Arc<Client>, cache: Cache, traffic: Traffic) -> Self {
        Self { client, traffic, cache, descriptions: Mutex::new(LruCache::new(MAX_DESCRIPTIONS)) }
    }

    pub async fn pull(&self, target: &Target, naming: Naming, call: &Call) -> Result<Response, Failure> {
        let mut description = match self.describe(target, &naming, call).await? {
            Inquiry::Described(description) => description,
            Inquiry::Refused(answer) => return Ok(self.pass_on(*answer)),
        };
        if description.size == Some(0) && !call.is_head() {
            // Some servers say so to any HEAD, since that answer has no body.
            Arc::make_mut(&mut description).size = None;
        }
        let served = self.serve(target, description, call).await;
        if let Ok(Some(response)) = served {
            return Ok(response);
        }
        if let Err(failure) = served {
            lock(&self.descriptions).remove(&target.private_key());
            if matches!(naming, Naming::Digest(_)) {
                return Err(failure);
            }
        }
        // Nothing has been sent yet, so the client can still get whatever the origin has to say now.
        self.relay(target, call).await
    }

    /// Leaves a request to the origin.
    pub async fn relay(&self, target: &Target, call: &Call) -> Result<Response, Failure> {
        let conditions = call.headers.iter().filter(|(name, _)| CONDITIONS.contains(name));
        let conditions = conditions.map(|(name, value)| (name.clone(), value.clone())).collect();
        Ok(self.pass_on(self.client.send(target, call.method.clone(), conditions).await?))
    }

    pub fn pass_on(&self, answer: Answer) -> Response {
        let (status, headers) = (answer.status, end_to_end(&answer.headers));
        reply::respond(status, headers, reply::streamed(Vec::new(), Relay { answer, traffic: self.traffic.clone() }))
    }

    async fn describe(&self, target: &Target, naming: &Naming, call: &Call) -> Result<Inquiry, Failure> {
        let key = target.private_key();
        let known = lock(&self.descriptions).get(&key).cloned();
        if let Some(description) = known.filter(|known| !known.remaining().is_zero() && !wants_revalidation(call)) {
            return Ok(Inquiry::Described(description));
        }
        let answer = self.probe(target, call).await?;
        if !matches!(answer.status, StatusCode::OK | StatusCode::PARTIAL_CONTENT) {
            lock(&self.descriptions).remove(&key);
            return Ok(Inquiry::Refused(Box::new(answer)));
        }
        let mut description = Description::of(&answer);
        apply_naming(naming, &mut description);
        if target.credentials.is_some() {
            description.freshness = description.freshness.map(|freshness| freshness.min(ADMISSION_LIFETIME));
        }
        let description = Arc::new(description);
        lock(&self.descriptions).insert(key, description.clone());
        Ok(Inquiry::Described(description))
    }

    /// Asks for as little of the content as the origin allows.
    async fn probe(&self, target: &Target, call: &Call) -> Result<Answer, Failure> {
        // Some servers have no HEAD, and a signed URL may hold for GET alone. Any error has a body only for GET.
        let may_lack_head = |answer: &Answer| [400, 403, 405, 501].contains(&answer.status.as_u16());
        match self.client.send(target, Method::HEAD, HeaderMap::new()).await {
            Ok(answer) if answer.status == StatusCode::OK || call.is_head() && !may_lack_head(&answer) => {
                return Ok(answer);
            }
            Err(failure) if failure.status == StatusCode::GATEWAY_TIMEOUT => return Err(failure),
            Ok(_) | Err(_) => {}
        }
        let first_byte = HeaderMap::from_iter([(RANGE, HeaderValue::from_static("bytes=0-0"))]);
        let answer = self.client.send(target, Method::GET, first_byte).await?;
        if answer.status == StatusCode::RANGE_NOT_SATISFIABLE {
            return self.client.send(target, Method::GET, HeaderMap::new()).await;
        }
        Ok(answer)
    }

    /// `None` if the request is one for the origin.
    async fn serve(
        &self,
        target: &Target,
        description: Arc<Description>,
        call: &Call,
    ) -> Result<Option<Response>, Failure> {
        let selection = Selection::new(call, description.aged_headers(), description.size);
        if selection.span.is_none() {
            return Ok(Some(selection.without_body()));
        }
        let (key, passing) = match Sharing::of(target, &description) {
            Sharing::Validated(key) => (key, None),
            Sharing::WhileFresh(topic, lifetime) if !wants_revalidation(call) => {
                (self.cache.lasting_generation(topic, lifetime).await.key(), None)
            }
            Sharing::WhileFetched(topic) if !wants_revalidation(call) && !call.headers.contains_key(RANGE) => {
                let generation = self.cache.passing_generation(topic, SHARING_WINDOW).await;
                (generation.key(), Some(generation))
            }
            _ => return Ok(None),
        };
        // The cache may know a length that the origin does not give.
        let size = description.size.or_else(|| self.cache.size_of(key));
        let selection = Selection::new(call, description.aged_headers(), size);
        let Some(span) = selection.span.clone() else { return Ok(Some(selection.without_body())) };
        let mut delivery = self.open(target, &description, key, passing, span.clone());
        let is_ranged = span.start > 0 && description.has_ranges;
        let first = if is_ranged { delivery.first_of_range().await? } else { delivery.next().await? };
        Ok(Some(selection.with_body(reply::streamed(first, delivery))))
    }

    fn open(
        &self,
        target: &Target,
        description: &Arc<Description>,
        key: Key,
        passing: Option<Generation>,
        span: Range<u64>,
    ) -> Delivery {
        let download = |span| Download::new(self.client.clone(), target.clone(), description.clone(), span);
        let all = download(0..description.size.unwrap_or(u64::MAX)).expect("any content can be read from its start");
        let fetch = Fetch { download: all, cache: self.cache.clone(), passing };
        let reader = self.cache.open(key, description.size, span.start, fetch);
        let mut download = download(span.clone());
        if let Some(download) = download.as_mut().filter(|_| reader.is_whole()) {
            download.trust_skipped_bytes();
        }
        Delivery { reader: Some(reader), download, remaining: span.end - span.start, traffic: self.traffic.clone() }
    }
}

fn wants_revalidation(call: &Call) -> bool {
    let is_reload = call.headers.get(CACHE_CONTROL).is_some_and(|directives| directives == "max-age=0");
    is_reload || lists(&call.headers, CACHE_CONTROL, "no-cache") || lists(&call.headers, PRAGMA, "no-cache")
}

fn apply_naming(naming: &Naming, description: &mut Description) {
    let digest = match naming {
        Naming::Url => None,
        Naming::Digest(digest) => Some(digest.clone()),
        Naming::Tag => {
            description.freshness = Some(Duration::ZERO);
            description.headers.get(CONTENT_DIGEST).and_then(|value| Digest::parse(value.to_str().ok()?))
        }
    };
    if let Some(digest) = digest {
        // The storage that a registry redirects to does not send it.
        description.headers.insert(CONTENT_DIGEST, digest.to_string().try_into().expect("a digest is ASCII"));
        description.validator = Validator::Digest(digest);
    }
}

/// A download for the whole group.
struct Fetch {
    download: Download,
    cache: Cache,
    /// The generation that lasts as long as this fetch.
    passing: Option<Generation>,
}

impl Upstream for Fetch {
    fn skip(&mut self, data: &[u8]) {
        self.download.skip(data);
    }

    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let next = self.download.next().await;
        // Before any client has the last byte, so that its next request gets a new fetch.
        if let Some(generation) = self.passing.take_if(|_| !matches!(next, Ok(Some(_)))) {
            self.cache.end(generation).await;
        }
        next.map_err(|fault| match fault {
            Fault::Wrong(failure) => io::Error::new(io::ErrorKind::InvalidData, failure.reason),
            Fault::Passing(failure) | Fault::Refused(failure) => io::Error::other(failure.reason),
        })
    }
}
