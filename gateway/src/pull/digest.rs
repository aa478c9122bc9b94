//! The hash by which a registry names content.

use std::fmt;

use percent_encoding::percent_decode_str;
use ring::digest::{Algorithm, Context, SHA256, SHA512};

const ALGORITHMS: [(&str, &Algorithm); 2] = [("sha256", &SHA256), ("sha512", &SHA512)];

#[derive(Clone, Debug, PartialEq)]
pub struct Digest {
    name: &'static str,
    algorithm: &'static Algorithm,
    hash: Vec<u8>,
}

impl Digest {
    /// Takes `ALGORITHM:HEX`, perhaps percent-encoded.
    pub fn parse(text: &str) -> Option<Self> {
        let text = percent_decode_str(text).decode_utf8().ok()?;
        let (name, digits) = text.split_once(':')?;
        let (name, algorithm) = ALGORITHMS.into_iter().find(|(known, _)| *known == name)?;
        let hash = hex::decode(digits).ok().filter(|hash| hash.len() == algorithm.output_len())?;
        Some(Self { name, algorithm, hash })
    }

    pub fn hasher(&self) -> Context {
        Context::new(self.algorithm)
    }

    pub fn is_result_of(&self, hasher: Context) -> bool {
        hasher.finish().as_ref() == self.hash
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.name, hex::encode(&self.hash))
    }
}
