//! Line charts as standalone SVG, which can also be put inline in HTML.

use std::fmt::{self, Display, Formatter};

/// The palette of Okabe and Ito, which stays distinct under colour blindness.
pub const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];

const LEFT: f64 = 70.0;
const RIGHT: f64 = 560.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 340.0;

/// Makes text safe inside an XML element or attribute.
pub fn escape(text: &str) -> String {
    let text = text.replace(char::is_control, " ");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// One axis of a chart.
#[derive(Clone, Debug, Default)]
pub struct Axis {
    /// What it measures, with the unit.
    pub label: String,
    /// Ticks at powers of two. Otherwise the axis is linear and includes zero.
    pub log: bool,
}

/// One line of a chart.
#[derive(Clone, Debug, Default)]
pub struct Series {
    /// Its name in the legend.
    pub name: String,
    /// Points that the axes cannot show are left out.
    pub points: Vec<(f64, f64)>,
}

/// A chart. Its `Display` is the SVG.
#[derive(Clone, Debug, Default)]
pub struct Chart {
    /// Shown on top.
    pub title: String,
    /// The horizontal axis.
    pub x: Axis,
    /// The vertical axis.
    pub y: Axis,
    /// The lines.
    pub series: Vec<Series>,
}

/// An axis fitted to its data.
struct Scale {
    log: bool,
    ticks: Vec<f64>,
}

impl Scale {
    fn fit(axis: &Axis, values: impl Iterator<Item = f64>) -> Self {
        let (low, high) = values
            .fold(None, |range, value| match range {
                None => Some((value, value)),
                Some((low, high)) => Some((value.min(low), value.max(high))),
            })
            .unwrap_or((1.0, 1.0));
        let ticks = if axis.log {
            let first = low.log2().floor() as i32;
            (first..=(high.log2().ceil() as i32).max(first + 1)).map(|power| 2f64.powi(power)).collect()
        } else {
            let (low, high) = (low.min(0.0), if high > 0.0 { high } else { 1.0 });
            let rough = (high - low) / 7.0;
            let power = 10f64.powf(rough.log10().floor());
            let step = [1.0, 2.0, 5.0]
                .map(|step| step * power)
                .into_iter()
                .find(|&step| step >= rough)
                .unwrap_or(10.0 * power);
            ((low / step).floor() as i32..=(high / step).ceil() as i32).map(|tick| f64::from(tick) * step).collect()
        };
        Self { log: axis.log, ticks }
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let warp = |value: f64| if self.log { value.log2() } else { value };
        let (first, last) = (warp(self.ticks[0]), warp(self.ticks[self.ticks.len() - 1]));
        from + (to - from) * (warp(value) - first) / (last - first)
    }
}

impl Chart {
    fn shown(&self, series: &Series) -> Vec<(f64, f64)> {
        let fits = |axis: &Axis, value: f64| value.is_finite() && (!axis.log || value > 0.0);
        series.points.iter().copied().filter(|&(x, y)| fits(&self.x, x) && fits(&self.y, y)).collect()
    }
}

impl Display for Chart {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let points = || self.series.iter().flat_map(|series| self.shown(series));
        let (across, up) = (Scale::fit(&self.x, points().map(|p| p.0)), Scale::fit(&self.y, points().map(|p| p.1)));
        let label = |tick: f64| (tick * 1e6).round() / 1e6;
        let (middle, centre) = ((TOP + BOTTOM) / 2.0, (LEFT + RIGHT) / 2.0);
        writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 740 390" font-family="sans-serif" font-size="13">"#
        )?;
        writeln!(out, r#"<title>{}</title><rect width="740" height="390" fill="white"/>"#, escape(&self.title))?;
        writeln!(out, r#"<text x="{LEFT}" y="24" font-size="16" font-weight="bold">{}</text>"#, escape(&self.title))?;
        for &tick in &up.ticks {
            let y = up.place(tick, BOTTOM, TOP);
            writeln!(out, r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##)?;
            writeln!(out, r#"<text x="{}" y="{:.1}" text-anchor="end">{}</text>"#, LEFT - 6.0, y + 4.0, label(tick))?;
        }
        for &tick in &across.ticks {
            let x = across.place(tick, LEFT, RIGHT);
            writeln!(out, r#"<text x="{x:.1}" y="{}" text-anchor="middle">{}</text>"#, BOTTOM + 18.0, label(tick))?;
        }
        writeln!(out, r#"<text x="{centre}" y="380" text-anchor="middle">{}</text>"#, escape(&self.x.label))?;
        writeln!(
            out,
            r#"<text transform="translate(16 {middle}) rotate(-90)" text-anchor="middle">{}</text>"#,
            escape(&self.y.label)
        )?;
        for (index, series) in self.series.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            let place = |&(x, y): &(f64, f64)| (across.place(x, LEFT, RIGHT), up.place(y, BOTTOM, TOP));
            let points: Vec<_> = self.shown(series).iter().map(place).collect();
            let line: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
            writeln!(out, r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2"/>"#, line.join(" "))?;
            // Markers help on a few points, and hide the line on many.
            for (x, y) in points.iter().filter(|_| points.len() <= 30) {
                writeln!(out, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#)?;
            }
            let y = TOP + 8.0 + 20.0 * index as f64;
            writeln!(out, r#"<path d="M{} {y}h20" stroke="{colour}" stroke-width="3"/>"#, RIGHT + 16.0)?;
            writeln!(out, r#"<text x="{}" y="{}">{}</text>"#, RIGHT + 42.0, y + 4.0, escape(&series.name))?;
        }
        writeln!(out, "</svg>")
    }
}
