//! Rates and times, as people write them.

use std::{str::FromStr, time::Duration};

use serde::Deserialize;

/// Mbit/s, from a bare number of them or from one with a unit.
#[derive(Clone, Copy, Debug)]
pub struct Rate(pub f64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_rate(text).map(Self)
    }
}

pub fn parse_rate(text: &str) -> Result<f64, String> {
    let bare = ["bit/s", "bits", "bit", "bps"].iter().find_map(|unit| text.strip_suffix(unit));
    let rest = bare.unwrap_or(text).trim_end();
    let units = [(['k', 'K'], 1e3), (['m', 'M'], 1e6), (['g', 'G'], 1e9)];
    let scaled = units.iter().find_map(|&(prefix, bits)| Some((rest.strip_suffix(prefix)?, bits)));
    let (number, bits) = scaled.unwrap_or((rest, if bare.is_some() { 1.0 } else { 1e6 }));
    // A negative power of ten is not exact, so the smaller units divide.
    let scale = |number: f64| if bits < 1e6 { number / (1e6 / bits) } else { number * (bits / 1e6) };
    let mbps = number.trim().parse().ok().map(scale).filter(|mbps| (1e-3..=1e6).contains(mbps));
    mbps.ok_or("expected a positive rate in Mbit/s or with a unit, such as 2.5 or 800k, from 1k to 1000G".into())
}

/// A duration with its unit, such as `20ms` or `10m`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Time(pub Duration);

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
        let time = humantime::parse_duration(text).map_err(|_| "expected a time with its unit, such as 20ms or 10m")?;
        Ok(Self(time.min(CENTURY)))
    }
}

impl TryFrom<toml::Value> for Time {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        value.as_str().ok_or("expected a time with its unit and in quotes, such as \"10m\"")?.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::parse_rate;

    #[test]
    fn a_rate_is_in_megabits_unless_it_has_a_unit() {
        for text in ["2.5", "2.5M", "2500k", "0.0025 Gbit/s", "2.5Mbps", "2.5 Mbit/s", "2500000bps"] {
            assert_eq!(parse_rate(text), Ok(2.5), "{text}");
        }
        for text in ["", "0", "-1", "nan", "inf", "2MB", "fast", "é", "9000G"] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }
}
