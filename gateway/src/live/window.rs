//! The last few seconds of a live stream, and each viewer's place in them.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use tokio::sync::watch;

use crate::{
    reply::Failure,
    tuning::{MIN_PIECE_WEIGHT, WINDOW_BYTES},
};

/// What a viewer takes at once, and so the most that it keeps in memory beyond the window.
const BATCH_PIECES: usize = 64;

#[derive(Clone, Default)]
pub struct Piece {
    pub data: Bytes,
    /// If it starts with a keyframe: what a decoder needs before that.
    pub tables: Option<Bytes>,
    /// When the source took it in, by the source's clock.
    pub stamp: Duration,
    /// Whether something is missing before it.
    pub follows_break: bool,
}

#[derive(Default)]
pub struct Window {
    pieces: VecDeque<Piece>,
    /// The number of the first of them.
    first: u64,
    weight: usize,
    /// How the stream has ended, once it has.
    pub end: Option<Result<(), Failure>>,
}

impl Window {
    pub fn push(&mut self, piece: Piece) {
        let weight = |piece: &Piece| piece.data.len().max(MIN_PIECE_WEIGHT);
        self.weight += weight(&piece);
        self.pieces.push_back(piece);
        while self.weight > WINDOW_BYTES {
            self.weight -= self.pieces.pop_front().map_or(0, |oldest| weight(&oldest));
            self.first += 1;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    fn next_number(&self) -> u64 {
        self.first + self.pieces.len() as u64
    }

    /// The latest keyframe, or else whatever comes next.
    fn entry(&self) -> u64 {
        let keyframe = self.pieces.iter().rposition(|piece| piece.tables.is_some());
        keyframe.map_or(self.next_number(), |index| self.first + index as u64)
    }
}

pub struct Viewer {
    window: watch::Receiver<Window>,
    next: u64,
    has_skipped: bool,
}

impl Viewer {
    pub fn new(window: watch::Receiver<Window>) -> Self {
        let next = window.borrow().entry();
        Self { window, next, has_skipped: next > 0 }
    }

    /// Waits until the stream has brought something, or has ended.
    pub async fn until_begun(&mut self) -> Result<(), Failure> {
        let window = self.window.wait_for(|window| !window.is_empty() || window.end.is_some()).await;
        window.map_err(Failure::unavailable)?.end.clone().unwrap_or(Ok(()))
    }

    /// The next pieces. None means the end. A viewer that has fallen out of the window skips to the latest keyframe.
    pub async fn next(&mut self) -> Result<Vec<Piece>, Failure> {
        loop {
            let has_news = |window: &Window| window.next_number() > self.next || window.end.is_some();
            let window = self.window.wait_for(has_news).await.map_err(Failure::unavailable)?;
            if self.next < window.first {
                self.next = window.entry();
                self.has_skipped = true;
            }
            let unseen = window.pieces.range((self.next - window.first) as usize..);
            let mut pieces: Vec<_> = unseen.take(BATCH_PIECES).cloned().collect();
            self.next += pieces.len() as u64;
            match (pieces.first_mut(), &window.end) {
                (Some(first), _) => first.follows_break |= std::mem::take(&mut self.has_skipped),
                (None, Some(end)) => end.clone()?,
                (None, None) => continue,
            }
            return Ok(pieces);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_viewer_that_falls_behind_skips_to_a_keyframe_and_another_misses_nothing() {
        let (window, receiver) = watch::channel(Window::default());
        let (mut slow, mut quick) = (Viewer::new(receiver.clone()), Viewer::new(receiver));
        for second in 0..23 {
            let (data, stamp) = (vec![0; WINDOW_BYTES / 8].into(), Duration::from_secs(second));
            let piece = Piece { data, tables: (second % 5 == 0).then(Bytes::new), stamp, follows_break: false };
            window.send_modify(|window| window.push(piece));
            assert!(matches!(&quick.next().await.unwrap()[..], [one] if one.stamp == stamp && !one.follows_break));
        }
        let seen = slow.next().await.unwrap();
        let seen: Vec<_> = seen.iter().map(|piece| (piece.stamp.as_secs(), piece.follows_break)).collect();
        assert_eq!(seen, [(20, true), (21, false), (22, false)]);
    }
}
