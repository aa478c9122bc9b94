//! Cutting a stream into segments that each start with its tables and a keyframe.

use std::time::Duration;

use super::{playlist::Segment, window::Piece};
use crate::tuning::{LONGEST_SEGMENT, MAX_SEGMENT_BYTES, SHORTEST_SEGMENT};

/// MPEG's clock runs at 90 kHz, and has 33 bits.
const TICKS_PER_SECOND: u64 = 90_000;
const TICK_MASK: u64 = (1 << 33) - 1;

#[derive(Default)]
pub struct Segmenter {
    open: Option<Open>,
}

struct Open {
    data: Vec<u8>,
    /// The presentation time of its first frame.
    ticks: Option<u64>,
    first_stamp: Duration,
    last_stamp: Duration,
    is_discontinuous: bool,
    /// Whether something in it is missing, so that it should end at the next keyframe.
    is_broken: bool,
}

impl Segmenter {
    /// Gives the segment that this piece ends.
    pub fn push(&mut self, piece: &Piece) -> Option<Segment> {
        if let Some(open) = &mut self.open {
            open.is_broken |= piece.follows_break;
        }
        let ended = piece.tables.as_ref().and_then(|tables| self.on_keyframe(tables, piece));
        if let Some(open) = &mut self.open {
            open.is_broken |= open.data.len() > MAX_SEGMENT_BYTES;
            if open.data.len() <= MAX_SEGMENT_BYTES {
                open.data.extend_from_slice(&piece.data);
                open.last_stamp = piece.stamp;
            }
        }
        ended
    }

    fn on_keyframe(&mut self, tables: &[u8], piece: &Piece) -> Option<Segment> {
        let ticks = presentation_time(&piece.data);
        let duration = self.open.as_ref().and_then(|open| open.duration_until(ticks, piece.stamp));
        if duration.is_some_and(|duration| duration < SHORTEST_SEGMENT) {
            return None;
        }
        let is_discontinuous = self.open.is_some() && duration.is_none();
        let (first_stamp, last_stamp) = (piece.stamp, piece.stamp);
        let next = Open { data: tables.into(), ticks, first_stamp, last_stamp, is_discontinuous, is_broken: false };
        Some(self.open.replace(next)?.close(duration))
    }

    /// What is left at the stream's end.
    pub fn finish(self) -> Option<Segment> {
        Some(self.open?.close(None))
    }
}

impl Open {
    /// `None` if the keyframe at this time does not follow on from the segment.
    fn duration_until(&self, ticks: Option<u64>, stamp: Duration) -> Option<Duration> {
        let duration = match self.ticks.zip(ticks) {
            Some((first, next)) => {
                Duration::from_micros((next.wrapping_sub(first) & TICK_MASK) * 1_000_000 / TICKS_PER_SECOND)
            }
            None => stamp.checked_sub(self.first_stamp)?,
        };
        Some(duration).filter(|&duration| !self.is_broken && duration <= LONGEST_SEGMENT)
    }

    /// With no duration given, it is the time that the segment took to arrive.
    fn close(self, duration: Option<Duration>) -> Segment {
        let arrival = self.last_stamp.saturating_sub(self.first_stamp).clamp(Duration::from_millis(1), LONGEST_SEGMENT);
        Segment {
            data: self.data.into(),
            duration: duration.unwrap_or(arrival),
            is_discontinuous: self.is_discontinuous,
        }
    }
}

/// From a transport packet that starts a PES packet (ISO/IEC 13818-1, 2.4.3.6).
fn presentation_time(packet: &[u8]) -> Option<u64> {
    let has_adaptation = packet.get(3)? & 0x20 != 0;
    let payload = packet.get(4 + if has_adaptation { 1 + usize::from(*packet.get(4)?) } else { 0 }..)?;
    let header: &[u8; 14] = payload.first_chunk()?;
    if !header.starts_with(&[0, 0, 1]) || header[7] & 0x80 == 0 {
        return None;
    }
    let [.., a, b, c, d, e] = header.map(u64::from);
    Some((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A keyframe. All arrive at once, so only their own times can tell how long they play.
    fn keyframe(ticks: u64) -> Piece {
        let ticks = ticks & TICK_MASK;
        let time =
            [ticks >> 29 | 0x21, ticks >> 22, ticks >> 14 | 1, ticks >> 7, ticks << 1 | 1].map(|part| part as u8);
        let data = [&[0x47, 0x41, 0, 0x10, 0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5][..], &time].concat();
        Piece { data: data.into(), tables: Some("tables".into()), ..Piece::default() }
    }

    /// Each segment's milliseconds, and whether it is discontinuous.
    fn cut(pieces: impl IntoIterator<Item = Piece>) -> Vec<(u128, bool)> {
        let mut segmenter = Segmenter::default();
        let segments: Vec<_> = pieces.into_iter().filter_map(|piece| segmenter.push(&piece)).collect();
        assert!(segments.iter().all(|segment| segment.data.starts_with(b"tables\x47")));
        segments.iter().map(|segment| (segment.duration.as_millis(), segment.is_discontinuous)).collect()
    }

    #[test]
    fn segments_are_timed_by_their_frames_even_where_the_clock_wraps() {
        let start = TICK_MASK - 3 * TICKS_PER_SECOND;
        let keyframes = [0, 1, 2, 5, 6, 7].map(|second| keyframe(start + second * TICKS_PER_SECOND));
        assert_eq!(cut(keyframes), [(2000, false), (3000, false), (2000, false)]);
    }

    #[test]
    fn a_jump_in_time_or_a_loss_is_a_discontinuity() {
        let mut keyframes = [100, 102, 0, 2, 4, 6].map(|second| keyframe(second * TICKS_PER_SECOND));
        keyframes[4].follows_break = true;
        assert_eq!(cut(keyframes), [(2000, false), (1, false), (2000, true), (1, false), (2000, true)]);
    }
}
