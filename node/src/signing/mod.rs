//! A source's signature on each live chunk and each page of a file, which every hop checks.

mod pages;

use std::sync::LazyLock;

use bytes::Bytes;
use ed25519_dalek::{Signature, Signer as _, SigningKey, Verifier as _, VerifyingKey};
pub use pages::open_page;
use treecast_proto::Chunk;

use crate::tuning::MAX_SOURCE_KEYS;

/// A host's signing key.
pub struct Signer {
    key: SigningKey,
    public: Bytes,
}

impl Signer {
    pub fn new(secret: &[u8; 32]) -> Self {
        let key = SigningKey::from_bytes(secret);
        Self { public: Bytes::copy_from_slice(key.verifying_key().as_bytes()), key }
    }

    pub fn public(&self) -> Bytes {
        self.public.clone()
    }

    pub fn sign(&self, chunk: &mut Chunk) {
        chunk.signer = self.public();
        chunk.signature = Bytes::copy_from_slice(&self.key.sign(&digest(chunk)).to_bytes());
    }
}

/// Checks chunks against their own `signer`.
#[derive(Default)]
pub struct Verifier {
    /// The keys last used, the latest first. They are kept because decoding one takes a square root on the curve.
    keys: Vec<VerifyingKey>,
}

impl Verifier {
    pub fn verify(&mut self, chunk: &Chunk) -> bool {
        let Some(key) = self.key_of(&chunk.signer) else { return false };
        let Ok(signature) = Signature::from_slice(&chunk.signature) else { return false };
        key.verify(&digest(chunk), &signature).is_ok()
    }

    /// Decodes a key, unless it is at hand, and moves it to the front.
    fn key_of(&mut self, signer: &[u8]) -> Option<&VerifyingKey> {
        let key = match self.keys.iter().position(|key| key.as_bytes() == signer) {
            Some(index) => self.keys.remove(index),
            None => VerifyingKey::try_from(signer).ok()?,
        };
        self.keys.insert(0, key);
        self.keys.truncate(MAX_SOURCE_KEYS);
        self.keys.first()
    }
}

fn digest(chunk: &Chunk) -> [u8; 32] {
    static DOMAIN: LazyLock<[u8; 32]> = LazyLock::new(|| blake3::derive_key("treecast 1 chunk", &[]));
    let Chunk { session, lane, seq, data, length, stamp_us, entry, tables, last, digest, signer, signature: _ } = chunk;
    let mut hasher = blake3::Hasher::new_keyed(&DOMAIN);
    // The data has a hash of its own, because BLAKE3 is fastest on input that starts at zero and is a power of two.
    hasher.update(blake3::hash(data).as_bytes());
    for number in [*session, (*lane).into(), *seq, (*length).into(), *stamp_us, (*entry).into(), (*last).into()] {
        hasher.update(&number.to_le_bytes());
    }
    for field in [tables, digest, signer] {
        hasher.update(&(field.len() as u64).to_le_bytes()).update(field);
    }
    hasher.finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_field_is_caught() {
        let mut chunk = Chunk { data: "data".into(), tables: "tables".into(), ..Chunk::default() };
        Signer::new(&[1; 32]).sign(&mut chunk);
        let changes: [fn(&mut Chunk); 13] = [
            |c| c.session += 1,
            |c| c.lane += 1,
            |c| c.seq += 1,
            |c| c.data = "date".into(),
            |c| c.length += 1,
            |c| c.stamp_us += 1,
            |c| c.entry = true,
            |c| c.last = true,
            |c| c.digest = "digest".into(),
            |c| std::mem::swap(&mut c.tables, &mut c.digest),
            |c| c.signer = Signer::new(&[2; 32]).public(),
            |c| c.signer.clear(),
            |c| c.signature.truncate(63),
        ];
        let mut verifier = Verifier::default();
        for (index, change) in changes.iter().enumerate() {
            let mut changed = chunk.clone();
            change(&mut changed);
            assert!(verifier.verify(&chunk) && !verifier.verify(&changed), "change {index}");
        }
    }
}
