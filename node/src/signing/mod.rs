//! A source's signature on each chunk, which every hop checks.

mod multiples;

use std::sync::LazyLock;

use bytes::Bytes;
use ed25519_dalek::{Signature, Signer as _, SigningKey, Verifier as _, VerifyingKey};
use multiples::Multiples;
use treecast_proto::Chunk;

/// How many sources' keys are kept.
const MAX_KEYS: usize = 8;
/// A key's multiples cost as much as some 25 checks, so a short stream goes without.
const CHECKS_BEFORE_MULTIPLES: u32 = 64;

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

/// Checks chunks against their own `signer`. It keeps the latest keys, with what makes their checks quicker.
#[derive(Default)]
pub struct Verifier(Vec<Known>);

struct Known {
    key: VerifyingKey,
    passed: u32,
    multiples: Option<Multiples>,
}

impl Verifier {
    pub fn verify(&mut self, chunk: &Chunk) -> bool {
        let Some((known, signature)) = self.find(&chunk.signer).zip(Signature::from_slice(&chunk.signature).ok())
        else {
            return false;
        };
        if let Some(multiples) = &known.multiples {
            return multiples.verify(&known.key, &digest(chunk), &signature);
        }
        let passed = known.key.verify(&digest(chunk), &signature).is_ok();
        known.passed += u32::from(passed);
        known.multiples = (known.passed == CHECKS_BEFORE_MULTIPLES).then(|| Multiples::new(&known.key));
        passed
    }

    /// Moves the key to the front.
    fn find(&mut self, signer: &[u8]) -> Option<&mut Known> {
        if let Some(index) = self.0.iter().position(|known| known.key.as_bytes() == signer) {
            self.0[..=index].rotate_right(1);
        } else {
            self.0.insert(0, Known { key: signer.try_into().ok()?, passed: 0, multiples: None });
            self.0.truncate(MAX_KEYS);
        }
        self.0.first_mut()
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
        for (index, change) in changes.iter().enumerate().cycle().take(2 * CHECKS_BEFORE_MULTIPLES as usize) {
            let mut changed = chunk.clone();
            change(&mut changed);
            assert!(verifier.verify(&chunk) && !verifier.verify(&changed), "change {index}");
        }
        assert!(verifier.find(&chunk.signer).unwrap().multiples.is_some());
    }
}
