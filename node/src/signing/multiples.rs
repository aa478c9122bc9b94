//! Ed25519 verification for a key that is used again and again, in about half the usual time.
//!
//! The check is the one that `ed25519_dalek` makes, R = sB - hA, with that library's arithmetic. There it takes 253
//! doublings. With the multiples of both A and B worked out before, it takes 64 additions. All inputs are public, so
//! the time may depend on them.

use std::sync::LazyLock;

use curve25519_dalek::{EdwardsPoint, Scalar, constants::ED25519_BASEPOINT_POINT};
use ed25519_dalek::{Signature, VerifyingKey};
use sha2::{Digest, Sha512};

/// A scalar is read as 32 digits from -128 to 127.
const DIGITS: usize = 32;
const HALF: usize = 128;

static BASE: LazyLock<Multiples> = LazyLock::new(|| Multiples::of(ED25519_BASEPOINT_POINT));

/// Row `i` holds 1 to 128 times 256^i times a point. They take 655 kB, and a millisecond to make.
pub struct Multiples(Vec<EdwardsPoint>);

impl Multiples {
    pub fn new(key: &VerifyingKey) -> Self {
        Self::of(-key.to_edwards())
    }

    fn of(mut unit: EdwardsPoint) -> Self {
        let mut points = Vec::with_capacity(DIGITS * HALF);
        for _ in 0..DIGITS {
            points.extend(std::iter::successors(Some(unit), |point| Some(point + unit)).take(HALF));
            unit = points[points.len() - 1] + points[points.len() - 1];
        }
        Self(points)
    }

    /// The points that sum to `scalar` times this one, each with whether it is subtracted.
    fn terms(&self, scalar: Scalar) -> impl Iterator<Item = (&EdwardsPoint, bool)> {
        // A scalar is below 2^253, so the last digit leaves no carry.
        let mut carry = 0;
        scalar.to_bytes().into_iter().zip(self.0.chunks(HALF)).filter_map(move |(byte, row)| {
            let digit = usize::from(byte) + carry;
            carry = usize::from(digit >= HALF);
            let size = if carry == 1 { 2 * HALF - digit } else { digit };
            Some((&row[size.checked_sub(1)?], carry == 1))
        })
    }

    /// `key` is the one that these were made from.
    pub fn verify(&self, key: &VerifyingKey, message: &[u8], signature: &Signature) -> bool {
        let Some(s) = Scalar::from_canonical_bytes(*signature.s_bytes()).into_option() else { return false };
        let hash = Sha512::new().chain_update(signature.r_bytes()).chain_update(key.as_bytes()).chain_update(message);
        let mut terms = Vec::with_capacity(2 * DIGITS);
        terms.extend(BASE.terms(s).chain(self.terms(Scalar::from_hash(hash))));
        // Copied before any is added, so that the cache misses overlap.
        let points: Vec<_> = terms.iter().map(|(point, _)| **point).collect();
        let add = |sum, (point, &(_, negative)): (&EdwardsPoint, &(_, bool))| {
            if negative { sum - point } else { sum + point }
        };
        points.iter().zip(&terms).fold(EdwardsPoint::default(), add).compress().as_bytes() == signature.r_bytes()
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::{Signer, SigningKey, Verifier};

    use super::*;

    #[test]
    fn the_terms_sum_to_the_product_whatever_the_digits() {
        let edges = [0, 1, 0x7f, 0x80, 0x81, 0xff].map(|byte| {
            let mut bytes = [byte; 32];
            bytes[31] &= 0x0f;
            Scalar::from_bytes_mod_order(bytes)
        });
        for scalar in edges.into_iter().chain([-Scalar::ONE]) {
            let sum: EdwardsPoint = BASE.terms(scalar).map(|(point, minus)| if minus { -point } else { *point }).sum();
            assert_eq!(sum, EdwardsPoint::mul_base(&scalar));
        }
    }

    #[test]
    fn it_agrees_with_the_library_on_every_flipped_bit() {
        let secret = SigningKey::from_bytes(&[7; 32]);
        let key = secret.verifying_key();
        let multiples = Multiples::new(&key);
        for bit in 0..512_usize {
            let message = bit.to_le_bytes();
            let mut bytes = secret.sign(&message).to_bytes();
            assert!(multiples.verify(&key, &message, &bytes.into()), "message {bit}");
            assert!(!multiples.verify(&key, b"another", &bytes.into()), "message {bit}");
            bytes[bit / 8] ^= 1 << (bit % 8);
            let signature = bytes.into();
            assert!(!multiples.verify(&key, &message, &signature) && key.verify(&message, &signature).is_err());
        }
    }

    #[test]
    fn a_scalar_past_the_group_order_is_refused() {
        let secret = SigningKey::from_bytes(&[7; 32]);
        let (key, mut bytes) = (secret.verifying_key(), secret.sign(b"").to_bytes());
        // Adds the order, which is one more than the largest scalar.
        let mut carry = 1;
        for (byte, more) in bytes[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
            [*byte, carry] = (u16::from(*byte) + u16::from(more) + u16::from(carry)).to_le_bytes();
        }
        assert!(!Multiples::new(&key).verify(&key, b"", &bytes.into()));
    }
}
