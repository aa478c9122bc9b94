//! Cutting bytes into chunks by their content, so that an insertion changes only the chunks around it.

use fastcdc::v2020::{FastCDC, Normalization};

use crate::tuning::{AVERAGE_CHUNK_BYTES, MAX_CHUNK_BYTES, MIN_CHUNK_BYTES};

/// The longest chunk that [`first_cut`] makes.
pub const MAX_CUT_BYTES: usize = MAX_CHUNK_BYTES;

/// The length of the first chunk of `data`. That is final only if `data` is at least [`MAX_CUT_BYTES`] long, or holds
/// all the rest of the input.
pub fn first_cut(data: &[u8]) -> usize {
    let cutter =
        FastCDC::with_level(data, MIN_CHUNK_BYTES, AVERAGE_CHUNK_BYTES, MAX_CHUNK_BYTES, Normalization::Level1);
    let (_hash, end) = cutter.cut(0, data.len());
    end
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, io::Read};

    use super::*;

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().read_exact(&mut bytes).unwrap();
        bytes
    }

    fn chunks(mut data: &[u8]) -> Vec<&[u8]> {
        let mut chunks = Vec::new();
        while !data.is_empty() {
            let (chunk, rest) = data.split_at(first_cut(data));
            chunks.push(chunk);
            data = rest;
        }
        chunks
    }

    #[test]
    fn an_insertion_changes_only_the_chunks_around_it() {
        let before = noise(4_000_000);
        let after = [&before[..1_000_001], b"inserted", &before[1_000_001..]].concat();
        let known: BTreeSet<_> = chunks(&before).into_iter().collect();
        let changed = chunks(&after).into_iter().filter(|chunk| !known.contains(chunk)).count();
        assert!(known.len() > 80 && (1..=3).contains(&changed), "{changed} of {} changed", known.len());
    }

    #[test]
    fn cuts_stay_where_stored_chunks_have_them() {
        let lengths: Vec<_> = chunks(&noise(200_000)).iter().map(|chunk| chunk.len()).collect();
        assert_eq!(lengths, [36065, 34289, 48994, 30322, 24289, 26041]);
    }
}
