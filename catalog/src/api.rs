//! What goes into a catalog and what comes out: the whole contract between it and a driver.

use bytes::Bytes;
use treecast_proto::{
    CatalogMessage, Contact, Uptake,
    id::{ClusterId, SessionId},
};

use crate::version::ContentId;

/// A host's settings.
#[derive(Clone, Debug)]
pub struct Config {
    /// Its identity and advertised address.
    pub contact: Contact,
    /// Its name in the group.
    pub name: String,
    /// Whether it keeps and serves content for others. A host always serves what it published itself.
    pub may_keep: bool,
    /// Whether what it stores outlasts a restart.
    pub lasting: bool,
}

/// Where the host stands in the group, as its member knows.
#[derive(Clone, Debug, PartialEq)]
pub struct Neighbours {
    /// Its cluster.
    pub cluster: ClusterId,
    /// That cluster's leader, which may be the host itself.
    pub leader: Contact,
    /// A host in each of a few other clusters. Following these from cluster to cluster reaches all.
    pub others: Vec<Contact>,
}

/// A holder's stream of some content.
#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    /// Its session.
    pub session: SessionId,
    /// Its name, which no other stream has.
    pub name: String,
}

/// Something that happened.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum Input {
    /// The host's place has changed. `None` while it has no leader.
    Neighbours(Option<Neighbours>),
    /// A message from another host.
    Message { from: Contact, message: CatalogMessage },
    /// Every [`Output::Persist`] up to this number is on disk.
    Persisted(u64),

    /// All of this content is here now, and synced if it is published.
    Held(ContentId),
    /// Some of it has turned out damaged.
    Damaged(ContentId),
    /// The host cannot store it, or has deleted it to make room.
    Refused { content: ContentId, reason: String },
    /// The answer to [`Output::Serve`].
    Serving { content: ContentId, stream: Stream },
    /// The stream of the last [`Output::Fetch`] ended before the content was whole.
    FetchFailed(ContentId),

    /// Whether any local receiver waits for this content.
    Wanted { content: ContentId, wanted: bool },
    /// How a local receiver stands.
    Uptake(Uptake),
}

/// Something for the driver to do, in order.
#[derive(Debug, PartialEq)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum Output {
    /// Send on the control connection. It may be lost.
    Send { to: Contact, message: CatalogMessage },
    /// Store these histories durably under their names, deleting the empty ones. Then answer [`Input::Persisted`].
    Persist { number: u64, histories: Vec<(String, Bytes)> },

    /// Receive the content from this stream, in place of any earlier one. Answer `Held`, `Refused` or `FetchFailed`.
    Fetch { content: ContentId, stream: Stream },
    /// Nobody here wants the content any more.
    StopFetch(ContentId),
    /// No host that can be reached has a sound copy.
    Unavailable(ContentId),
    /// Offer the content as a file, unless that is under way, and answer [`Input::Serving`].
    Serve(ContentId),
    /// Nobody has asked for that stream lately.
    StopServing(ContentId),
    /// No version has this content any more.
    Delete(ContentId),
}

/// How far a published version is on its way to being durable, as one of its keepers sees it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Durability {
    /// How many keepers have synced it.
    pub copies: usize,
    /// How many must.
    pub needed: usize,
    /// Why it cannot get there: what each host said that refused it, if no other is left to ask.
    pub obstacle: Option<String>,
}
