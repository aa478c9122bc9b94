//! Telling a live stream's sender that its rate does not fit the network, and where.

use std::time::Duration;

use treecast::{Client, StreamStatus};

use crate::terminal::plain;

/// A status costs every leader a report, so the pause between looks doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);

/// Warns each time that the stream comes to need more than its plan carries. It never returns.
pub async fn watch(client: &Client, name: &str) {
    let mut pause = FIRST_PAUSE;
    let mut told = None;
    loop {
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
        let Ok(status) = client.status(false).await else { continue };
        let stream = status.streams.iter().find(|stream| stream.name == name && !stream.finished);
        let warning = stream.and_then(misfit);
        if let Some(warning) = warning.as_ref().filter(|_| warning != told) {
            eprintln!("warning: {warning}");
        }
        told = warning;
    }
}

fn misfit(stream: &StreamStatus) -> Option<String> {
    let StreamStatus { rate_mbps, planned_mbps, bottleneck, .. } = stream;
    let is_short = *planned_mbps > 0.0 && planned_mbps < rate_mbps;
    is_short.then(|| {
        format!(
            "{rate_mbps} Mbit/s does not fit: the best plan carries {planned_mbps:.1}, limited by {}",
            plain(bottleneck)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plan_that_is_known_to_be_too_narrow_is_named() {
        let stream = |planned_mbps| StreamStatus {
            rate_mbps: 4.0,
            planned_mbps,
            bottleneck: "a's uplink".into(),
            ..Default::default()
        };
        assert_eq!([0.0, 4.0].map(|planned| misfit(&stream(planned))), [None, None]);
        assert_eq!(
            misfit(&stream(2.5)).unwrap(),
            "4 Mbit/s does not fit: the best plan carries 2.5, limited by a's uplink"
        );
    }
}
