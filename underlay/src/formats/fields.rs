//! What a link's columns and attributes may be called, which is the same in every format.

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Field {
    From,
    To,
    Delay,
    Bandwidth,
    BandwidthBack,
    LossPercent,
}

impl Field {
    pub const ALL: [Self; 6] =
        [Self::From, Self::To, Self::Delay, Self::Bandwidth, Self::BandwidthBack, Self::LossPercent];

    /// In the form that [`plain`] gives. Of two in one file, the earlier counts.
    pub fn names(self) -> &'static [&'static str] {
        match self {
            Self::From => &["a", "from", "source", "src", "node1", "nodea"],
            Self::To => &["b", "to", "target", "dst", "dest", "destination", "node2", "nodeb"],
            Self::Delay => &["delayms", "latencyms", "ms", "delay", "latency"],
            Self::Bandwidth => &[
                "mbps",
                "mbits",
                "bandwidthmbps",
                "bandwidthmbits",
                "capacitymbps",
                "capacitymbits",
                "bandwidth",
                "capacity",
            ],
            Self::BandwidthBack => &["mbpsback", "backmbps", "bandwidthback"],
            Self::LossPercent => &["losspercent"],
        }
    }
}

/// A name in lower case, with only its letters and digits.
pub(super) fn plain(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|letter| letter.to_ascii_lowercase()).collect()
}
