//! A stream's measured rate over the last minutes, as a chart and as a line small enough for its tab.

use std::{
    fmt::{self, Formatter, Write},
    time::Duration,
};

use crate::http::history::{SPAN, StreamHistory};

/// Statuses further apart than this leave a gap in the line, since nobody looked in between.
const GAP: Duration = Duration::from_secs(30);

/// Where a line is drawn, in pixels.
struct Frame {
    width: f64,
    height: f64,
    /// Of samples that are nearer to each other than this, only the newer is drawn.
    grain: f64,
}

const CHART: Frame = Frame { width: 600.0, height: 56.0, grain: 1.0 };
const SPARKLINE: Frame = Frame { width: 48.0, height: 12.0, grain: 2.0 };

pub fn rate(mbps: f64) -> String {
    format!("{mbps:.*} Mbit/s", if mbps < 1.0 { 2 } else { 1 })
}

pub fn sparkline(history: &StreamHistory) -> String {
    let Frame { width, height, .. } = SPARKLINE;
    let line = line(history, &SPARKLINE);
    format!(
        r#"<svg class="spark" width="{width}" height="{height}" aria-hidden="true">
<path class="axis" d="M0 {height}H{width}"/><path d="{line}"/></svg>"#
    )
}

pub fn chart(out: &mut Formatter<'_>, history: &StreamHistory) -> fmt::Result {
    if history.samples.is_empty() {
        return Ok(());
    }
    let Frame { width, height, .. } = CHART;
    let (line, peak, minutes) = (line(history, &CHART), rate(peak_mbps(history)), SPAN.as_secs() / 60);
    let (side, below) = (width + 8.0, height + 14.0);
    write!(
        out,
        r#"<svg class="rates" viewBox="0 -6 700 80" width="700" role="img" aria-label="The rate at the median host">
<path class="axis" d="M0 0H{width}M0 {height}H{width}"/><path d="{line}"/><text x="{side}" y="4">{peak}</text>
<text x="{side}" y="{height}">0</text><text y="{below}">{minutes} minutes ago</text>
<text x="{width}" y="{below}" text-anchor="end">now</text></svg>"#
    )
}

fn peak_mbps(history: &StreamHistory) -> f64 {
    history.samples.iter().map(|sample| sample.mbps).fold(0.01, f64::max)
}

/// An SVG path, from the newest sample at the right edge back in time. The peak is at the top.
fn line(history: &StreamHistory, frame: &Frame) -> String {
    let Some(newest) = history.samples.back() else { return String::new() };
    let peak = peak_mbps(history);
    let mut path = String::new();
    let (mut drawn_x, mut later) = (f64::INFINITY, None);
    for sample in history.samples.iter().rev() {
        let x = frame.width * (1.0 - (newest.at - sample.at).div_duration_f64(SPAN));
        let y = frame.height * (1.0 - sample.mbps / peak);
        let is_joined = later.replace(sample.at).is_some_and(|later| later - sample.at <= GAP);
        if !is_joined {
            // A line of no length shows as a dot.
            let _ = write!(path, "M{x:.0} {y:.0}h0");
        } else if drawn_x - x >= frame.grain {
            let _ = write!(path, "L{x:.0} {y:.0}");
        } else {
            continue;
        }
        drawn_x = x;
    }
    path
}
