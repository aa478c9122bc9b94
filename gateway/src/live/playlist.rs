//! A live HLS playlist, as RFC 8216 has it, and the segments that it names.

use std::{
    collections::VecDeque,
    time::{Duration, SystemTime},
};

use bytes::Bytes;

use crate::tuning::{KEPT_SEGMENT_BYTES, KEPT_SEGMENTS, LISTED_SEGMENTS, SHORTEST_SEGMENT};

pub struct Segment {
    pub data: Bytes,
    pub duration: Duration,
    /// Whether it does not follow on from the one before.
    pub is_discontinuous: bool,
}

pub struct Playlist {
    segments: VecDeque<Segment>,
    /// The number of the first of them.
    first: u64,
    /// How many of those before it were discontinuous.
    past_discontinuities: usize,
    longest: Duration,
    pub has_ended: bool,
}

impl Playlist {
    /// Numbers start from the time, so that a player never sees them go back when a stream is cut anew.
    pub fn new(least_number: Option<u64>) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let first = now.max(least_number.unwrap_or(0));
        Self { segments: VecDeque::new(), first, past_discontinuities: 0, longest: SHORTEST_SEGMENT, has_ended: false }
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    pub fn next_number(&self) -> u64 {
        self.first + self.segments.len() as u64
    }

    pub fn push(&mut self, segment: Segment) {
        self.longest = self.longest.max(segment.duration);
        self.segments.push_back(segment);
        while self.segments.len() > KEPT_SEGMENTS || self.bytes() > KEPT_SEGMENT_BYTES {
            let oldest = self.segments.pop_front().expect("the playlist is too full to be empty");
            self.past_discontinuities += usize::from(oldest.is_discontinuous);
            self.first += 1;
        }
    }

    fn bytes(&self) -> usize {
        self.segments.iter().map(|segment| segment.data.len()).sum()
    }

    /// Ends it, and gives up its segments.
    pub fn discard(&mut self) {
        *self = Self { has_ended: true, ..Self::new(Some(self.next_number())) };
    }

    pub fn segment(&self, number: u64) -> Option<Bytes> {
        let index = usize::try_from(number.checked_sub(self.first)?).ok()?;
        Some(self.segments.get(index)?.data.clone())
    }

    /// A segment's URL is its number behind `prefix`.
    pub fn to_text(&self, prefix: &str) -> String {
        let unlisted = self.segments.len().saturating_sub(LISTED_SEGMENTS);
        let first = self.first + unlisted as u64;
        let discontinuities = self.segments.range(..unlisted).filter(|segment| segment.is_discontinuous).count();
        let mut lines = vec![
            "#EXTM3U".to_owned(),
            "#EXT-X-VERSION:3".to_owned(),
            format!("#EXT-X-TARGETDURATION:{}", self.longest.as_secs_f64().round()),
            format!("#EXT-X-MEDIA-SEQUENCE:{first}"),
            format!("#EXT-X-DISCONTINUITY-SEQUENCE:{}", self.past_discontinuities + discontinuities),
        ];
        for (number, segment) in (first..).zip(self.segments.range(unlisted..)) {
            lines.extend(segment.is_discontinuous.then(|| "#EXT-X-DISCONTINUITY".to_owned()));
            lines.push(format!("#EXTINF:{:.3},", segment.duration.as_secs_f64()));
            lines.push(format!("{prefix}{number}"));
        }
        lines.extend(self.has_ended.then(|| "#EXT-X-ENDLIST".to_owned()));
        lines.join("\n") + "\n"
    }
}
