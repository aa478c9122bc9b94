//! One version of a name, and its form on the wire.

use std::{fmt, time::Duration};

use bytes::Bytes;
use prost::Message;
use treecast_proto::{Contact, VersionEntry, VersionRecord, check_name, mix, mix_bytes, version_entry, version_record};

use crate::tuning::{MAX_KEEPERS, MAX_RETAIN, TOMBSTONE_LIFE};

/// Names stored content: a list of chunks. It is drawn when the content enters the group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContentId(pub u64);

impl fmt::Display for ContentId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// Names a version. It is drawn at random; that of a `send` is its session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VersionId(pub u64);

/// A version's place in the one order of the whole group. The default comes before every version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// A Lamport clock: above that of every version that the publisher's node had heard of.
    pub sequence: u64,
    /// Orders versions whose publishers had not heard of each other.
    pub id: VersionId,
}

/// What a version is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// One file.
    File,
    /// A packed folder.
    Folder,
    /// The end of all earlier versions. It has no content.
    Deletion,
}

/// A publisher's word for a version. The catalog carries it, and receivers check it.
#[derive(Clone, Debug, PartialEq)]
pub struct Signature {
    /// The publisher's public key.
    pub key: [u8; 32],
    /// Of [`Record::signed_bytes`].
    pub bytes: [u8; 64],
}

/// What a publisher says of one version. It never changes.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// The name that it is a version of.
    pub name: String,
    /// Its place among all versions.
    pub position: Position,
    /// What it is.
    pub kind: Kind,
    /// Where its bytes are.
    pub content: ContentId,
    /// The BLAKE3 hash of those bytes.
    pub digest: [u8; 32],
    /// How many they are.
    pub size: u64,
    /// Its blocks hold datagrams.
    pub datagrams: bool,
    /// If the publisher has a key.
    pub signature: Option<Signature>,
    /// The number of the version whose content it brings back.
    pub rollback_of: Option<u64>,
    /// The host that it was published on.
    pub publisher: String,
    /// That host's time since the Unix epoch, which is only for people to read.
    pub published: Duration,
    /// How many durable versions of the name are kept while this is its latest.
    pub retain: u32,
}

impl Record {
    /// Checks and converts a record, or says what is wrong with it.
    pub fn from_wire(wire: VersionRecord) -> Result<Self, String> {
        check_name(&wire.name)?;
        let kind = match version_record::Kind::try_from(wire.kind).map_err(|_| "a version is of an unknown kind")? {
            version_record::Kind::File => Kind::File,
            version_record::Kind::Folder => Kind::Folder,
            version_record::Kind::Deletion => Kind::Deletion,
        };
        let digest = match kind {
            Kind::Deletion => [0; 32],
            Kind::File | Kind::Folder => wire.digest[..].try_into().map_err(|_| "a digest has 32 bytes")?,
        };
        let signature = match (wire.key[..].try_into(), wire.signature[..].try_into()) {
            (Ok(key), Ok(bytes)) => Some(Signature { key, bytes }),
            _ if wire.key.is_empty() && wire.signature.is_empty() => None,
            _ => return Err("a key has 32 bytes, and a signature 64".into()),
        };
        if !wire.publisher.is_empty() {
            check_name(&wire.publisher)?;
        }
        Ok(Self {
            name: wire.name,
            position: Position { sequence: wire.sequence, id: VersionId(wire.id) },
            kind,
            content: ContentId(wire.content),
            digest,
            size: wire.size,
            datagrams: wire.datagrams,
            signature,
            rollback_of: (wire.rollback_of > 0).then_some(wire.rollback_of),
            publisher: wire.publisher,
            published: Duration::from_millis(wire.published_ms),
            retain: wire.retain.clamp(1, MAX_RETAIN),
        })
    }

    /// The record as it travels.
    pub fn to_wire(&self) -> VersionRecord {
        let kind = match self.kind {
            Kind::File => version_record::Kind::File,
            Kind::Folder => version_record::Kind::Folder,
            Kind::Deletion => version_record::Kind::Deletion,
        };
        let signature = self.signature.as_ref();
        VersionRecord {
            name: self.name.clone(),
            sequence: self.position.sequence,
            id: self.position.id.0,
            kind: kind.into(),
            content: self.content.0,
            digest: Bytes::copy_from_slice(&self.digest),
            size: self.size,
            key: signature.map(|signature| Bytes::copy_from_slice(&signature.key)).unwrap_or_default(),
            signature: signature.map(|signature| Bytes::copy_from_slice(&signature.bytes)).unwrap_or_default(),
            rollback_of: self.rollback_of.unwrap_or(0),
            publisher: self.publisher.clone(),
            published_ms: self.published.as_millis() as u64,
            retain: self.retain,
            datagrams: self.datagrams,
        }
    }

    /// What a publisher signs: all that decides what a subscriber installs, and after what.
    pub fn signed_bytes(&self) -> Vec<u8> {
        let mut bytes = b"treecast version 1\0".to_vec();
        bytes.extend(self.position.sequence.to_be_bytes());
        bytes.extend(self.position.id.0.to_be_bytes());
        bytes.push(self.to_wire().kind as u8);
        bytes.extend(self.digest);
        bytes.extend(self.size.to_be_bytes());
        bytes.extend(self.name.as_bytes());
        bytes
    }

    pub(crate) fn fingerprint(&self) -> u64 {
        mix_bytes(0, &self.to_wire().encode_to_vec())
    }
}

/// How long a version lasts. It only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq)]
#[allow(missing_docs, reason = "each variant's text covers its field")]
pub enum Life {
    /// Published, and not yet on enough hosts.
    Pending,
    /// Published, and kept until later versions replace it.
    Durable,
    /// From `send`, and kept until this time.
    Sent { until: Duration },
    /// From `send`, and no longer to be had. It is remembered until this time.
    Expired { until: Duration },
}

impl Life {
    pub(crate) fn stage(self) -> version_entry::Life {
        match self {
            Self::Pending => version_entry::Life::Pending,
            Self::Durable => version_entry::Life::Durable,
            Self::Sent { .. } => version_entry::Life::Sent,
            Self::Expired { .. } => version_entry::Life::Expired,
        }
    }

    /// When it next changes by itself.
    pub fn until(self) -> Option<Duration> {
        match self {
            Self::Pending | Self::Durable => None,
            Self::Sent { until } | Self::Expired { until } => Some(until),
        }
    }

    pub(crate) fn expired_at(time: Duration) -> Self {
        Self::Expired { until: time + TOMBSTONE_LIFE }
    }
}

/// The hosts that must hold a version's content.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Keepers {
    /// A list of a higher epoch replaces this one.
    pub epoch: u64,
    /// The first that holds the content looks after the list.
    pub hosts: Vec<Contact>,
}

impl Keepers {
    fn fingerprint(&self) -> u64 {
        self.hosts.iter().fold(self.epoch, |hash, host| mix_bytes(hash, &host.encode_to_vec()))
    }

    pub(crate) fn includes(&self, host: &Contact) -> bool {
        self.hosts.iter().any(|keeper| keeper.id == host.id)
    }
}

/// A version as the ledger holds it.
#[derive(Clone, Debug, PartialEq)]
pub struct Version {
    /// What its publisher said.
    pub record: Record,
    /// Counts from 1. It rises if another version turns out to have taken it first.
    pub number: u64,
    /// How long it lasts.
    pub life: Life,
    /// For a `send`, only its source.
    pub keepers: Keepers,
}

impl Version {
    /// Checks and converts an entry that was current at `now`, or says what is wrong with it.
    pub fn from_wire(wire: VersionEntry, now: Duration) -> Result<Self, String> {
        let until = now.saturating_add(Duration::from_millis(wire.left_ms));
        let life = match wire.life() {
            version_entry::Life::Pending => Life::Pending,
            version_entry::Life::Durable => Life::Durable,
            version_entry::Life::Sent => Life::Sent { until },
            version_entry::Life::Expired => Life::Expired { until },
        };
        if wire.keepers.len() > MAX_KEEPERS || wire.keepers.iter().any(|keeper| keeper.id == 0) {
            return Err("a version's list of keepers is malformed".into());
        }
        let record = Record::from_wire(wire.record.ok_or("a version has no record")?)?;
        let keepers = Keepers { epoch: wire.keepers_epoch, hosts: wire.keepers };
        Ok(Self { record, number: wire.number, life, keepers })
    }

    /// The entry as it travels. Times are what is left of them, since hosts' clocks may differ.
    pub fn to_wire(&self, now: Duration) -> VersionEntry {
        let left = self.life.until().unwrap_or_default().saturating_sub(now);
        VersionEntry {
            record: Some(self.record.to_wire()),
            number: self.number,
            life: self.life.stage().into(),
            left_ms: left.as_millis() as u64,
            keepers: self.keepers.hosts.clone(),
            keepers_epoch: self.keepers.epoch,
        }
    }

    /// Its identifier.
    pub fn id(&self) -> VersionId {
        self.record.position.id
    }

    /// Whether it came from `publish`, `rollback` or a deletion, and not from `send`.
    pub fn is_published(&self) -> bool {
        matches!(self.life, Life::Pending | Life::Durable)
    }

    /// Whether it has content that hosts still keep.
    pub fn has_content(&self) -> bool {
        self.record.kind != Kind::Deletion && !matches!(self.life, Life::Expired { .. })
    }

    /// Takes in another host's copy of the same version. The order of merges makes no difference.
    pub(crate) fn merge(&mut self, other: Self) {
        debug_assert_eq!(self.record.position, other.record.position);
        // Only a host that does not keep to the protocol makes records differ. All must still end with the same.
        if other.record != self.record && other.record.fingerprint() > self.record.fingerprint() {
            self.record = other.record;
        }
        self.number = self.number.max(other.number);
        if other.life.stage() > self.life.stage() {
            self.life = other.life;
        }
        let rank = |keepers: &Keepers| (keepers.epoch, keepers.fingerprint());
        if rank(&other.keepers) > rank(&self.keepers) {
            self.keepers = other.keepers;
        }
    }

    /// Equal at two hosts if they have nothing to tell each other of this version.
    pub(crate) fn fingerprint(&self) -> u64 {
        let parts = [self.number, self.life.stage() as u64, self.keepers.fingerprint()];
        parts.into_iter().fold(self.record.fingerprint(), mix)
    }
}
