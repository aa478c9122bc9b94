//! A publisher's own key, and the public half that subscribers trust.

use std::{fmt, path::Path, str::FromStr};

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use treecast_catalog::{Record, Signature};

use crate::{Error, keys::read_key_file};

const SECRET_PREFIX: &str = "treecast-publisher-key-1-";
const PUBLIC_PREFIX: &str = "treecast-publisher-1-";

/// The secret with which a publisher signs versions. It never leaves the publisher's process.
#[derive(Clone)]
pub struct PublisherKey(SigningKey);

/// A publisher's public key. As text it is `treecast-publisher-1-` and 64 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrustedKey([u8; 32]);

fn decode(text: &str, prefix: &str) -> Option<[u8; 32]> {
    hex::decode(text.strip_prefix(prefix)?).ok()?.try_into().ok()
}

impl PublisherKey {
    /// The text of a key file with a new random key. A comment in it gives the public key.
    pub fn generate() -> String {
        let secret = crate::random_bytes();
        let public = Self(SigningKey::from_bytes(&secret)).public();
        format!("# Subscribers trust this key with: --trust {public}\n{SECRET_PREFIX}{}", hex::encode(secret))
    }

    /// Takes the text of a key file: one key, with blank lines and `#` comments passed over.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let secret = lines.next().and_then(|line| decode(line, SECRET_PREFIX)).filter(|_| lines.next().is_none());
        let malformed = "not a publisher's key, which is one line from `treecast keygen --publisher`";
        Ok(Self(SigningKey::from_bytes(&secret.ok_or_else(|| Error::Invalid(malformed.into()))?)))
    }

    /// Reads a key file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let invalid = |reason: &dyn fmt::Display| Error::Invalid(format!("cannot read {}: {reason}", path.display()));
        let bytes = read_key_file(path).map_err(|error| invalid(&error))?;
        let text = treecast_underlay::text::decode(&bytes).map_err(|error| invalid(&error))?;
        Self::parse(&text).map_err(|error| invalid(&error))
    }

    /// The key that subscribers name.
    pub fn public(&self) -> TrustedKey {
        TrustedKey(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(&self, record: &Record) -> Signature {
        Signature { key: self.public().0, bytes: self.0.sign(&record.signed_bytes()).to_bytes() }
    }
}

impl fmt::Debug for PublisherKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "PublisherKey({})", self.public())
    }
}

impl TrustedKey {
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The key that has signed a version, if its signature is sound.
    pub(crate) fn signer_of(record: &Record) -> Option<Self> {
        // A signature does not cover this flag, which changes what a receiver writes. No publisher sets it.
        let signature = record.signature.as_ref().filter(|_| !record.datagrams)?;
        let key = VerifyingKey::from_bytes(&signature.key).ok()?;
        key.verify_strict(&record.signed_bytes(), &ed25519_dalek::Signature::from_bytes(&signature.bytes)).ok()?;
        Some(Self(signature.key))
    }

    /// Whether one of the keys has signed this version.
    pub(crate) fn any_signed(keys: &[Self], record: &Record) -> bool {
        Self::signer_of(record).is_some_and(|signer| keys.contains(&signer))
    }
}

impl FromStr for TrustedKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let reason = if text.starts_with(SECRET_PREFIX) {
            "that is a publisher's secret; give the public key from the comment in its file".into()
        } else {
            format!("expected a publisher's public key, which is {PUBLIC_PREFIX} and 64 hexadecimal digits")
        };
        decode(text.trim(), PUBLIC_PREFIX).map(Self).ok_or(Error::Invalid(reason))
    }
}

impl fmt::Display for TrustedKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{PUBLIC_PREFIX}{}", hex::encode(self.0))
    }
}

#[cfg(test)]
mod tests {
    use treecast_catalog::{Kind, VersionId};
    use treecast_proto::VersionRecord;

    use super::*;

    #[test]
    fn a_change_to_anything_that_decides_what_is_installed_is_caught() {
        let key = PublisherKey::parse(&PublisherKey::generate()).unwrap();
        let wire = VersionRecord { name: "app".into(), digest: vec![1; 32].into(), ..VersionRecord::default() };
        let mut record = Record::from_wire(wire).unwrap();
        record.signature = Some(key.sign(&record));
        let trusted = [key.public().to_string().parse().unwrap()];
        assert!(TrustedKey::any_signed(&trusted, &record));

        let changes: [fn(&mut Record); 8] = [
            |record| record.name.push('s'),
            |record| record.position.sequence += 1,
            |record| record.position.id = VersionId(9),
            |record| record.kind = Kind::Folder,
            |record| record.digest[0] ^= 1,
            |record| record.size += 1,
            |record| record.datagrams = true,
            |record| record.signature = Some(PublisherKey::parse(&PublisherKey::generate()).unwrap().sign(record)),
        ];
        for (index, change) in changes.iter().enumerate() {
            let mut changed = record.clone();
            change(&mut changed);
            assert!(!TrustedKey::any_signed(&trusted, &changed), "change {index}");
        }
    }
}
