//! Where a stream comes from or goes to.

use std::{fmt, path::PathBuf, str::FromStr};

use crate::udp::UdpAddress;

/// A path, `-`, or `udp://IP:PORT`.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(try_from = "String")]
pub enum Endpoint {
    Standard,
    Path(PathBuf),
    Udp(UdpAddress),
}

impl Endpoint {
    /// A clap parser that also takes paths that are not UTF-8.
    pub fn parser() -> impl clap::builder::TypedValueParser<Value = Self> {
        use clap::builder::{PathBufValueParser, TypedValueParser};
        PathBufValueParser::new().try_map(|path| path.to_str().map_or_else(|| Ok(Self::Path(path.clone())), str::parse))
    }

    pub fn name_as_input(&self) -> String {
        if *self == Self::Standard { "standard input".into() } else { self.to_string() }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once("://") {
            Some(("udp", address)) => address.parse().map(Self::Udp),
            Some(("srt", _)) => {
                Err("give SRT to srt-live-transmit or ffmpeg, and its UDP side here; see docs/live.md".into())
            }
            Some((scheme, _)) if scheme.chars().all(char::is_alphanumeric) => {
                Err(format!("{scheme}:// is not supported: give a path, - or udp://IP:PORT"))
            }
            _ if text == "-" => Ok(Self::Standard),
            _ => Ok(Self::Path(text.into())),
        }
    }
}

impl TryFrom<String> for Endpoint {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// Its name as an output.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standard => f.write_str("standard output"),
            Self::Path(path) => path.display().fmt(f),
            Self::Udp(address) => address.fmt(f),
        }
    }
}
