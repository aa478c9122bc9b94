//! Scenario files. The built-in ones in `scenarios/` explain each key.

#![allow(missing_docs, reason = "docs/simulator.md is the reference for these keys")]

use serde::{Deserialize, Deserializer, de::Error};
use treecast_proto::{Announcement, MAX_BLOCK_BYTES};
use treecast_underlay::{Network, NetworkError, TransitStub};

/// The built-in scenarios, by name.
pub const BUILT_IN: [(&str, &str); 12] = [
    ("steady", include_str!("../scenarios/steady.toml")),
    ("file", include_str!("../scenarios/file.toml")),
    ("flash", include_str!("../scenarios/flash.toml")),
    ("failover", include_str!("../scenarios/failover.toml")),
    ("churn", include_str!("../scenarios/churn.toml")),
    ("partition", include_str!("../scenarios/partition.toml")),
    ("majority", include_str!("../scenarios/majority.toml")),
    ("slow-disk", include_str!("../scenarios/slow-disk.toml")),
    ("thin", include_str!("../scenarios/thin.toml")),
    ("mixed", include_str!("../scenarios/mixed.toml")),
    ("versions", include_str!("../scenarios/versions.toml")),
    ("chaos", include_str!("../scenarios/chaos.toml")),
];

/// A number from `MIN` to `MAX` thousandths. Checking it while it is read lets the error name its line.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Real<const MIN: u64, const MAX: u64>(pub f64);

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Whole<const MIN: usize, const MAX: usize>(pub usize);

pub type Share = Real<0, 1_000>;
pub type Seconds = Real<0, 86_400_000>;
pub type Positive = Real<1, 1_000_000_000>;

impl<'de, const MIN: u64, const MAX: u64> Deserialize<'de> for Real<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = f64::deserialize(input)?;
        let min = MIN as f64 / 1e3;
        let max = MAX as f64 / 1e3;
        (min..=max)
            .contains(&value)
            .then_some(Self(value))
            .ok_or_else(|| Error::custom(format!("{value} is not from {min} to {max}")))
    }
}

impl<'de, const MIN: usize, const MAX: usize> Deserialize<'de> for Whole<MIN, MAX> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = i64::deserialize(input)?;
        let fitting = usize::try_from(value).ok().filter(|value| (MIN..=MAX).contains(value));
        fitting.map(Self).ok_or_else(|| Error::custom(format!("{value} is not from {MIN} to {MAX}")))
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    /// The version of this format.
    pub version: Option<Whole<1, 1>>,
    pub hosts: Option<Whole<2, 100_000>>,
    pub seed: u64,
    pub network: NetworkSettings,
    pub group: Group,
    pub stream: Stream,
    #[serde(rename = "extra_stream")]
    pub extra_streams: Vec<ExtraStream>,
    pub versions: Versions,
    #[serde(rename = "fault")]
    pub faults: Vec<Fault>,
    pub chaos: Chaos,
    pub expect: Expectations,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    pub file: Option<String>,
    pub shared_links: bool,
    pub sites: Option<Whole<1, 10_000>>,
    pub bandwidth_scale: Option<Positive>,
    pub loss: Real<0, 500>,
    pub silent_routers: Share,
    pub zones: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Group {
    pub join_s: Seconds,
    pub settle_s: Seconds,
    pub max_cluster_size: Whole<4, 1024>,
    pub cluster_rtt_ms: Positive,
    pub leaders_relay: bool,
    pub probes: bool,
    pub dial_out_share: Share,
    pub receiver_share: Share,
    pub upload_mbps: Option<Positive>,
    pub clock_drift: Real<0, 100>,
}

impl Default for Group {
    fn default() -> Self {
        let policy = treecast_member::Policy::default();
        Self {
            join_s: Real(10.0),
            settle_s: Real(40.0),
            max_cluster_size: Whole(policy.max_cluster_size),
            cluster_rtt_ms: Real(policy.cluster_rtt.as_secs_f64() * 1e3),
            leaders_relay: policy.leaders_relay,
            probes: true,
            dial_out_share: Real(0.0),
            receiver_share: Real(1.0),
            upload_mbps: None,
            clock_drift: Real(0.0),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Stream {
    /// Makes it a file.
    pub megabytes: Option<Real<1, 100_000_000>>,
    pub rate_mbps: Real<1, 1_000_000>,
    pub block_ms: Real<1_000, 1_000_000>,
    pub seconds: Real<1_000, 86_400_000>,
    /// With none, a live stream has one, and a file the best mix.
    pub trees: Option<Whole<1, 16>>,
    pub parity: Whole<0, 15>,
    pub descriptions: bool,
}

impl Stream {
    /// With no session yet.
    pub(crate) fn announcement(&self) -> Announcement {
        let live = self.megabytes.is_none();
        Announcement {
            name: "sim".into(),
            signer: vec![1; 32].into(),
            live,
            rate_mbps: if live { self.rate_mbps.0 } else { 0.0 },
            lanes: self.trees.map_or(1, |trees| trees.0 as u32),
            parity: self.parity.0 as u32,
            descriptions: self.descriptions,
            size: self.megabytes.map(|megabytes| (megabytes.0 * 1e6) as u64),
            ..Announcement::default()
        }
    }

    /// Over all descriptions.
    pub(crate) fn block_bytes(&self) -> f64 {
        self.rate_mbps.0 * self.block_ms.0 * 125.0
    }
}

impl Default for Stream {
    fn default() -> Self {
        Self {
            megabytes: None,
            rate_mbps: Real(4.0),
            block_ms: Real(100.0),
            seconds: Real(60.0),
            trees: None,
            parity: Whole(0),
            descriptions: false,
        }
    }
}

/// A further live stream or file, which runs beside `[stream]` and ends with it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ExtraStream {
    pub at_s: Seconds,
    /// It starts at a host that is drawn from the seed, and not at the source's.
    pub elsewhere: bool,
    pub megabytes: Option<Real<1, 100_000_000>>,
    pub rate_mbps: Option<Real<1, 1_000_000>>,
    pub block_ms: Option<Real<1_000, 1_000_000>>,
    pub trees: Option<Whole<1, 16>>,
}

impl ExtraStream {
    pub(crate) fn stream(&self) -> Stream {
        let usual = Stream::default();
        Stream {
            megabytes: self.megabytes,
            rate_mbps: self.rate_mbps.unwrap_or(usual.rate_mbps),
            block_ms: self.block_ms.unwrap_or(usual.block_ms),
            trees: self.trees,
            ..usual
        }
    }
}

/// A run that falls short of any of these fails.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Expectations {
    pub delivered_fraction: Option<Share>,
    pub reachable_delivered_fraction: Option<Share>,
    pub longest_pause_ms: Option<Real<0, 86_400_000_000>>,
    pub longest_failover_ms: Option<Real<0, 86_400_000_000>>,
    pub delivery_s: Option<Seconds>,
    pub clusters: Option<Whole<1, 100_000>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Versions {
    /// How many times a name is published.
    pub rounds: Whole<0, 10_000>,
    pub until_s: Seconds,
    pub names: Whole<1, 1000>,
    /// The most hosts that publish in one round.
    pub publishers: Whole<1, 16>,
    pub megabytes: Real<1, 100_000_000>,
    pub keep: Whole<1, { treecast_catalog::MAX_RETAIN as usize }>,
    pub subscriber_share: Share,
}

impl Versions {
    pub(crate) fn names(&self) -> impl Iterator<Item = String> + use<> {
        (1..=self.names.0).map(|number| format!("name-{number}"))
    }

    pub(crate) fn bytes(&self) -> u64 {
        (self.megabytes.0 * 1e6) as u64
    }
}

impl Default for Versions {
    fn default() -> Self {
        Self {
            rounds: Whole(0),
            until_s: Real(0.0),
            names: Whole(2),
            publishers: Whole(3),
            megabytes: Real(1.0),
            keep: Whole(3),
            subscriber_share: Real(0.3),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    pub at_s: Seconds,
    pub kind: Kind,
    #[serde(default)]
    pub who: Who,
    pub share: Option<Share>,
    pub count: Option<Whole<1, 100_000>>,
    pub for_s: Option<Seconds>,
    pub factor: Option<Real<1, 1_000>>,
    pub sync_ms: Option<Real<2_000, 60_000_000>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Kill,
    Crash,
    Wipe,
    Stop,
    Freeze,
    Partition,
    OneWay,
    Narrow,
    Drop,
    Corrupt,
    FullDisk,
    SlowDisk,
    Churn,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Who {
    #[default]
    Hosts,
    Leaders,
    Supernodes,
    Majority,
    Relays,
    Site,
    Source,
    Everyone,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Chaos {
    pub faults: Whole<0, 10_000>,
    pub until_s: Seconds,
}

impl Scenario {
    /// Reads a scenario, with `settings` such as `("group.probes", "false")` put over it.
    pub fn parse(text: &str, settings: &[(&str, &str)]) -> Result<Self, String> {
        let mut scenario: Self = toml::from_str(text).map_err(|error| locate(text, &error))?;
        let mut table: toml::Table = toml::from_str(text).map_err(|error| locate(text, &error))?;
        for (key, value) in settings {
            let read = |value: &str| toml::from_str::<toml::Table>(&format!("{key} = {value}"));
            let setting = read(value).or_else(|_| read(&format!("{value:?}")));
            overlay(&mut table, setting.map_err(|error| format!("{key}={value}: {}", error.message()))?);
            scenario = table.clone().try_into().map_err(|error| format!("{key}={value}: {}", error.message()))?;
        }
        // A line would mislead if the value on it has been replaced.
        let replaced = settings.iter().any(|(key, _)| key.starts_with("stream") || key.starts_with("fault"));
        scenario.check(if replaced { "" } else { text }).map(|()| scenario)
    }

    /// What no single value shows.
    fn check(&self, text: &str) -> Result<(), String> {
        let line = |key: &str, nth: usize| {
            let found = text.lines().zip(1..).filter(|(line, _)| line.trim_start().starts_with(key)).nth(nth);
            found.map_or_else(String::new, |(_, number)| format!("line {number}: "))
        };
        let stream = &self.stream;
        if let Err(cause) = stream.announcement().check() {
            return Err(format!("{}{cause}", line(if stream.descriptions { "descriptions" } else { "parity" }, 0)));
        }
        if stream.block_bytes() > MAX_BLOCK_BYTES as f64 {
            return Err(format!("{}a block would be larger than 1 MiB; lower block_ms", line("rate_mbps", 0)));
        }
        for (index, extra) in self.extra_streams.iter().enumerate() {
            let line = line("[[extra_stream]]", index);
            if extra.stream().block_bytes() > MAX_BLOCK_BYTES as f64 {
                return Err(format!("{line}a block would be larger than 1 MiB; lower block_ms"));
            } else if extra.at_s.0 >= stream.seconds.0 {
                return Err(format!("{line}the extra stream at {} s comes after the stream's end", extra.at_s.0));
            }
        }
        if self.versions.until_s.0 > stream.seconds.0 {
            return Err(format!("{}versions.until_s comes after the stream's end", line("[versions]", 0)));
        }
        let fault_line = |index: usize| {
            let after = text.lines().zip(1..).filter(|(line, _)| line.trim_start().starts_with("[[fault]]")).nth(index);
            let mut lines = text.lines().zip(1..).skip(after.map_or(usize::MAX, |(_, number)| number));
            let found = lines.find(|(line, _)| line.trim_start().starts_with("at_s"));
            found.map_or_else(String::new, |(_, number)| format!("line {number}: "))
        };
        for (index, fault) in self.faults.iter().enumerate() {
            if fault.at_s.0 > stream.seconds.0 {
                return Err(format!(
                    "{}the fault at {} s comes after the stream's end",
                    fault_line(index),
                    fault.at_s.0
                ));
            } else if fault.share.is_some() && fault.count.is_some() {
                return Err(format!("{}a fault takes a share or a count, not both", fault_line(index)));
            }
        }
        Ok(())
    }

    /// The network for a scenario that names no file: the paper's, or with `sites` a smaller one of its kind.
    pub fn generate_network(&self) -> Result<Network, NetworkError> {
        let hosts = self.hosts.map_or(100, |hosts| hosts.0);
        // The paper gives bandwidths in streams. Here one is 10 Mbit/s.
        let mut shape = TransitStub {
            hosts,
            duplex: !self.network.shared_links,
            backbone_mbps: 80.0,
            stub_mbps: 20.0..=40.0,
            access_mbps: 20.0..=40.0,
            ..TransitStub::default()
        };
        // On all of the paper's 160 sites, a small group would be mostly hosts with no neighbour.
        if let Some(sites) = self.network.sites.map(|sites| sites.0).or((hosts < 1000).then(|| hosts.div_ceil(8))) {
            let domains = if sites % 2 == 0 { 2 } else { 1 };
            shape.transit_domains = domains;
            shape.transit_routers = sites / domains;
            shape.stubs_per_router = 1;
        }
        shape.generate(self.seed)
    }
}

fn locate(text: &str, error: &toml::de::Error) -> String {
    let line = |at: usize| 1 + text.bytes().take(at).filter(|&byte| byte == b'\n').count();
    let hint = if error.span().and_then(|span| text.get(span)).is_some_and(|at| at.starts_with("[fault]")) {
        "; write [[fault]] before each fault"
    } else {
        ""
    };
    format!("line {}: {}{hint}", error.span().map_or(1, |span| line(span.start)), error.message())
}

fn overlay(table: &mut toml::Table, setting: toml::Table) {
    for (key, value) in setting {
        match (table.get_mut(&key), value) {
            (Some(toml::Value::Table(inner)), toml::Value::Table(setting)) => overlay(inner, setting),
            // `fault.KEY` is for every fault, and `fault.N.KEY` for one.
            (Some(toml::Value::Array(faults)), toml::Value::Table(setting)) => {
                let setting_for = |index: usize| match setting.get(&index.to_string()) {
                    Some(toml::Value::Table(own)) => Some(own.clone()),
                    _ if setting.keys().all(|key| key.parse().is_ok_and(|n: usize| n < faults.len())) => None,
                    _ => Some(setting.clone()),
                };
                let settings: Vec<_> = (0..faults.len()).map(setting_for).collect();
                let tables = faults.iter_mut().map(toml::Value::as_table_mut).zip(settings);
                tables.filter_map(|(fault, setting)| fault.zip(setting)).for_each(|(fault, own)| overlay(fault, own));
            }
            (_, value) => drop(table.insert(key, value)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_scenario_reads() {
        for (name, text) in BUILT_IN {
            assert_eq!(Scenario::parse(text, &[]).map(|scenario| scenario.version), Ok(Some(Whole(1))), "{name}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, expected) in [
            ("hosts = 9\n\n[stream]\nrate = 1", "line 4: unknown field `rate`"),
            ("[group]\n\ndial_out_share = 1.5", "line 3: 1.5 is not from 0 to 1"),
            ("hosts = -4", "line 1: -4 is not from 2 to 100000"),
            ("[stream]\nseconds = nan", "line 2: NaN is not from 1"),
            ("[stream]\ntrees = 2\nparity = 2", "line 3: 2 trees leave no room"),
            ("[[fault]]\nkind = 'kill'\nat_s = 900", "line 3: the fault at 900 s comes after"),
            ("[[fault]]\nat_s = 1\nkind = 'melt'", "line 3: unknown variant `melt`"),
        ] {
            let error = Scenario::parse(text, &[]).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn a_setting_reaches_every_fault_or_one() {
        let text = "fault = [{at_s = 1, kind = 'kill'}, {at_s = 2, kind = 'kill'}]";
        let kinds = |key| Scenario::parse(text, &[(key, "stop")]).map(|s| [s.faults[0].kind, s.faults[1].kind]);
        assert_eq!(kinds("fault.kind"), Ok([Kind::Stop, Kind::Stop]));
        assert_eq!(kinds("fault.1.kind"), Ok([Kind::Kill, Kind::Stop]));
        assert!(kinds("fault.2.kind").is_err());
        assert!(Scenario::parse("[fault]\nat_s = 1", &[]).unwrap_err().ends_with("[[fault]] before each fault"));
    }

    #[test]
    fn a_setting_replaces_one_key_and_keeps_its_neighbours() {
        let scenario = Scenario::parse("[stream]\ntrees = 4\nparity = 1", &[("stream.trees", "3")]).unwrap();
        assert_eq!((scenario.stream.trees, scenario.stream.parity.0), (Some(Whole(3)), 1));
        assert!(
            Scenario::parse("", &[("stream.tress", "3")]).unwrap_err().starts_with("stream.tress=3: unknown field")
        );
    }
}
