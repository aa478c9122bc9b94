//! Cutting a block into stripes with Reed-Solomon parity, and putting it together from any sufficient set.

use std::sync::Arc;

use bytes::Bytes;
use treecast_proto::{Announcement, Chunk};

/// Cuts an unsigned block into one chunk per lane, parity included. A description stays whole in its own lane.
pub fn split(announcement: &Announcement, block: Chunk) -> Vec<Chunk> {
    let block = Chunk { length: block.data.len() as u32, ..block };
    if announcement.lanes <= 1 || announcement.descriptions {
        return vec![block];
    }
    let data_lanes = announcement.data_lanes() as usize;
    let parity = announcement.parity as usize;
    // The code works on pairs of bytes, and on no empty stripe.
    let size = block.data.len().div_ceil(data_lanes).next_multiple_of(2).max(2);
    let stripe = |lane: usize| {
        let rest = block.data.slice(block.data.len().min(lane * size)..);
        if rest.len() >= size { rest.slice(..size) } else { [&rest[..], &vec![0; size - rest.len()]].concat().into() }
    };
    let mut stripes: Vec<Bytes> = (0..data_lanes).map(stripe).collect();
    if parity == 1 {
        stripes.push(sum(stripes.iter()).into());
    } else if parity > 1 {
        let coded = reed_solomon_simd::encode(data_lanes, parity, &stripes).expect("few stripes, of one even size");
        stripes.extend(coded.into_iter().map(Bytes::from));
    }
    stripes.into_iter().zip(0..).map(|(data, lane)| Chunk { lane, data, ..block.clone() }).collect()
}

/// A Reed-Solomon code with one parity stripe is the plain sum over GF(2). The general decoder fills megabytes of
/// tables on first use, which would be a pause just when a relay has died.
fn sum<'a>(stripes: impl Iterator<Item = &'a Bytes>) -> Vec<u8> {
    stripes.fold(Vec::new(), |mut sum, stripe| {
        sum.resize(sum.len().max(stripe.len()), 0);
        sum.iter_mut().zip(&stripe[..]).for_each(|(sum, byte)| *sum ^= byte);
        sum
    })
}

/// The block, from one entry per lane. `None` if too few are present, or they do not belong together.
pub fn join(stripes: &[Option<Arc<Chunk>>], data_lanes: usize) -> Option<Arc<Chunk>> {
    if let [only] = stripes {
        return only.clone();
    }
    let (data, parity) = stripes.split_at(data_lanes);
    fn present(stripes: &[Option<Arc<Chunk>>]) -> impl Iterator<Item = (usize, &Bytes)> {
        stripes.iter().enumerate().filter_map(|(lane, chunk)| Some((lane, &chunk.as_ref()?.data)))
    }
    let restored = if data.iter().all(Option::is_some) {
        Default::default()
    } else if parity.len() == 1 {
        let lost = data.iter().position(Option::is_none).filter(|_| present(stripes).count() == data_lanes)?;
        [(lost, sum(present(stripes).map(|(_, stripe)| stripe)))].into()
    } else {
        reed_solomon_simd::decode(data_lanes, parity.len(), present(data), present(parity)).ok()?
    };
    let pieces = data.iter().enumerate().map(|(lane, chunk)| {
        chunk.as_ref().map(|chunk| &chunk.data[..]).or_else(|| restored.get(&lane).map(Vec::as_slice))
    });
    let mut block = pieces.collect::<Option<Vec<_>>>()?.concat();
    let any = stripes.iter().flatten().next()?;
    block.truncate(any.length as usize);
    Some(Arc::new(Chunk { lane: 0, data: block.into(), ..Chunk::clone(any) }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_of_any_length_survives_the_loss_of_as_many_stripes_as_there_is_parity() {
        for (length, parity) in [0, 1, 5, 6, 1316, 65_509].into_iter().flat_map(|length| [(length, 1), (length, 2)]) {
            let announcement = Announcement { lanes: 5, parity, ..Announcement::default() };
            let data: Bytes = (0..length).map(|i| (i * 7 % 251) as u8).collect();
            let stripes = split(&announcement, Chunk { data: data.clone(), ..Chunk::default() });
            for lost in 0..32u32 {
                let kept: Vec<_> =
                    stripes.iter().map(|s| (lost >> s.lane & 1 == 0).then(|| Arc::new(s.clone()))).collect();
                let block = join(&kept, 5 - parity as usize).map(|block| block.data.clone());
                assert_eq!(block, (lost.count_ones() <= parity).then(|| data.clone()), "{length} bytes, lost {lost:b}");
            }
        }
    }
}
