//! How long a host's writes take.

use std::ops::Range;

use crate::{time::Micros, tuning::DISK_WRITE};

/// It runs one sync at a time, and all the writes that come meanwhile share the next.
pub struct Disk {
    pub sync_takes: Micros,
    pub is_full: bool,
    last_sync: Range<Micros>,
}

impl Default for Disk {
    fn default() -> Self {
        Self { sync_takes: DISK_WRITE, is_full: false, last_sync: 0..0 }
    }
}

impl Disk {
    /// When a write that is made now is durable.
    pub fn write(&mut self, now: Micros) -> Micros {
        if now >= self.last_sync.start {
            let start = now.max(self.last_sync.end);
            self.last_sync = start..start + self.sync_takes;
        }
        self.last_sync.end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_that_come_during_a_sync_share_the_next() {
        let mut disk = Disk { sync_takes: 100, ..Disk::default() };
        assert_eq!([0, 10, 90, 150, 500].map(|now| disk.write(now)), [100, 200, 200, 300, 600]);
    }
}
