//! A node's settings. A flag wins over the environment, and both win over the config file.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    str::FromStr,
};

use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use serde::{Deserialize, Deserializer, de::Error as _};
use treecast::{DEFAULT_PORT, Keys, Options, TrustedKey};
use treecast_gateway::Origin;

use super::{lists::one_or_many, paths};
use crate::{
    bounded,
    endpoint::Endpoint,
    exit::BadInput,
    http,
    terminal::{LogFormat, LogLevel},
    units::{Rate, Time},
};

/// Declares each setting once, as a flag, a variable and a key of the file.
macro_rules! settings {
    (
        values { $($(#[$value_meta:meta])* $value:ident: $value_type:ty,)* }
        switches { $($(#[$switch_meta:meta])* $switch:ident,)* }
        lists { $($(#[$list_meta:meta])* $list:ident: $list_type:ty,)* }
    ) => {
        #[derive(Default, clap::Args, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
        pub struct Settings {
            $($(#[$value_meta])* #[arg(long)] pub $value: Option<$value_type>,)*
            $($(#[$list_meta])* #[arg(long)] #[serde(deserialize_with = "one_or_many")] pub $list: Vec<$list_type>,)*
            $(
                $(#[$switch_meta])*
                #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
                #[arg(value_name = "BOOL", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
                pub $switch: Option<bool>,
            )*
        }

        impl Settings {
            /// Fills in what is not set here.
            pub fn or(self, other: Self) -> Self {
                Self {
                    $($value: self.$value.or(other.$value),)*
                    $($switch: self.$switch.or(other.$switch),)*
                    $($list: if self.$list.is_empty() { other.$list } else { self.$list },)*
                }
            }
        }
    };
}

settings! {
    values {
        /// The address to listen on, for TCP and UDP. With port 0, one is picked and printed [default: 0.0.0.0:7400]
        #[arg(env = "TREECAST_LISTEN", value_name = "IP:PORT")]
        listen: SocketAddr,
        /// Unique in the group [default: the host's name]
        #[arg(env = "TREECAST_NAME")]
        name: String,
        /// The file with the group key. It is read again when it changes
        #[arg(env = "TREECAST_KEY_FILE", value_name = "FILE")]
        key_file: PathBuf,
        /// Where to keep state and spools [default: a temporary directory]
        #[arg(env = "TREECAST_DATA_DIR", value_name = "DIR")]
        data_dir: PathBuf,
        /// Where the host is, for networks that hide their routers
        #[arg(env = "TREECAST_ZONE", value_name = "REGION/SITE/RACK")]
        zone: String,
        /// The address at which others reach this node, if it is not the one that it listens on
        #[arg(env = "TREECAST_ADVERTISE", value_name = "HOST[:PORT]")]
        advertise: String,
        /// Serve the dashboard, metrics and health checks, to anyone who can connect. A bare port is on 127.0.0.1
        #[arg(env = "TREECAST_HTTP", value_name = "[IP:]PORT")]
        #[serde(deserialize_with = "like_a_flag")]
        http: http::Address,
        /// Serve origins, published files and live streams over HTTP, to anyone who can connect. A bare port is on 127.0.0.1
        #[arg(env = "TREECAST_GATEWAY", value_name = "[IP:]PORT", help_heading = GATEWAY)]
        #[serde(deserialize_with = "like_a_flag")]
        gateway: http::Address,
        /// A cap on the stream data that this host sends to others, in Mbit/s or with k, M or G
        #[arg(env = "TREECAST_MAX_UPLOAD", value_name = "MBPS", help_heading = "Limits")]
        #[serde(deserialize_with = "like_a_flag")]
        max_upload: Rate,
        /// The most children of one stream, over all its trees [default: 32]
        #[arg(env = "TREECAST_MAX_CHILDREN", value_name = "N", help_heading = "Limits")]
        max_children: u32,
        /// What bandwidth probes may download in ten minutes; 0 turns them off, both ways [default: 100MB]
        #[arg(env = "TREECAST_PROBE_BUDGET", value_name = "SIZE", help_heading = "Limits")]
        probe_budget: ByteSize,
        /// The most disk that all spools may take together [default: 100GB]
        #[arg(env = "TREECAST_SPOOL_LIMIT", value_name = "SIZE", help_heading = "Limits")]
        spool_limit: ByteSize,
        /// How long a finished file stays available to late receivers [default: 10m]
        #[arg(env = "TREECAST_KEEP", value_name = "TIME", help_heading = "Limits")]
        keep: Time,
        /// How many versions of a name the group keeps, once this node has published one [default: 5]
        #[arg(env = "TREECAST_KEEP_VERSIONS", value_name = "N", help_heading = "Limits")]
        keep_versions: u32,
        /// Run through `sh -c` once each version is in place, with TREECAST_STREAM, TREECAST_VERSION and TREECAST_PATH set
        #[arg(env = "TREECAST_ON_RECEIVE", value_name = "COMMAND", help_heading = SUBSCRIPTIONS)]
        on_receive: String,
        /// How long a file's receiver waits for a source that has left the group [default: 20s]
        #[arg(env = "TREECAST_SOURCE_PATIENCE", value_name = "TIME", help_heading = "Limits")]
        source_patience: Time,
        /// A larger cluster splits [default: 64]
        #[arg(env = "TREECAST_MAX_CLUSTER_SIZE", value_name = "N", help_heading = CLUSTERS)]
        max_cluster_size: usize,
        /// Hosts with no zone share a cluster within this round trip [default: 20ms]
        #[arg(env = "TREECAST_CLUSTER_RTT", value_name = "TIME", help_heading = CLUSTERS)]
        cluster_rtt: Time,
        /// The form of the logs [default: text]
        #[arg(env = "TREECAST_LOG_FORMAT", value_name = "FORMAT", help_heading = "Logs")]
        log_format: LogFormat,
        /// How much to log [default: info]
        #[arg(env = "TREECAST_LOG_LEVEL", value_name = "LEVEL", help_heading = "Logs")]
        log_level: LogLevel,
    }
    switches {
        /// For hosts that all have the same seeds: while there is no group, the seeds take turns to found it
        #[arg(env = "TREECAST_FOUND_IF_FIRST")]
        found_if_first,
        /// Others cannot connect to this host, as behind NAT. It is never a parent or a supernode
        #[arg(env = "TREECAST_DIAL_OUT_ONLY")]
        dial_out_only,
        /// Never relay for other hosts, and lead a cluster only if no other host can
        #[arg(env = "TREECAST_RECEIVE_ONLY")]
        receive_only,
        /// Let a subscription replace a folder that treecast did not make, and delete all that is in it
        #[arg(env = "TREECAST_REPLACE_FOLDER", help_heading = SUBSCRIPTIONS)]
        replace_folder,
        /// Data crosses between clusters through the leaders, and not through the best placed hosts
        #[arg(env = "TREECAST_LEADERS_RELAY", help_heading = CLUSTERS)]
        leaders_relay,
    }
    lists {
        /// Any member, by address or DNS name; may be repeated. With none, this node founds the group
        #[arg(env = "TREECAST_JOIN", value_name = "HOST:PORT", value_delimiter = ',')]
        join: String,
        /// Receive every version or run of a name into a path or udp://IP:PORT, with no `recv`; may be repeated
        #[arg(env = "TREECAST_SUBSCRIBE", value_name = "STREAM=OUTPUT", help_heading = SUBSCRIPTIONS)]
        subscribe: Subscription,
        /// Subscriptions take only versions that this publisher has signed; may be repeated
        #[arg(env = "TREECAST_TRUST", value_name = "PUBLIC_KEY", value_delimiter = ',', help_heading = SUBSCRIPTIONS)]
        trust: Trusted,
        /// Fetch /origin/NAME/ from this URL, once for the group; /v2/ mirrors the one named `registry`; may be repeated
        #[arg(env = "TREECAST_ORIGIN", value_name = "NAME=URL", value_delimiter = ',', help_heading = GATEWAY)]
        #[arg(hide_env_values = true)]
        origin: String,
    }
}

const CLUSTERS: &str = "Clusters (give every host the same values)";
const GATEWAY: &str = "Gateway";
const SUBSCRIPTIONS: &str = "Subscriptions";

/// A publisher's public key, which the config file holds as text.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Trusted(pub TrustedKey);

impl FromStr for Trusted {
    type Err = treecast::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl TryFrom<String> for Trusted {
    type Error = treecast::Error;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(remote = "Self", deny_unknown_fields, expecting = "\"STREAM=OUTPUT\"")]
pub struct Subscription {
    pub stream: String,
    pub out: Endpoint,
}

impl FromStr for Subscription {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (stream, out) = text.split_once('=').ok_or("expected STREAM=OUTPUT")?;
        Ok(Self { stream: stream.into(), out: out.parse()? })
    }
}

impl<'de> Deserialize<'de> for Subscription {
    /// The flag's form, or a table, which can also name a stream that holds `=`.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text.parse().map_err(D::Error::custom),
            table => Self::deserialize(table).map_err(|error| D::Error::custom(error.message())),
        }
    }
}

/// Reads a string or a number as the flag of the same name would.
fn like_a_flag<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(deserializer: D) -> Result<Option<T>, D::Error> {
    let text = match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        toml::Value::Integer(number) => number.to_string(),
        toml::Value::Float(number) => number.to_string(),
        other => other.type_str().into(),
    };
    text.parse().map(Some).map_err(D::Error::custom)
}

impl Settings {
    /// Reads a config file. Its relative paths start from its own folder.
    pub fn read(path: &Path) -> Result<Self, BadInput> {
        let unreadable = |error: &dyn std::fmt::Display| BadInput(format!("cannot read {}: {error}", path.display()));
        let bytes = bounded::read_small_file(path).map_err(|error| unreadable(&error))?;
        let text = treecast_underlay::text::decode(&bytes).map_err(|error| unreadable(&error))?;
        let mut settings: Self = toml::from_str(&text).map_err(|error| {
            // The line itself is not shown, in case this is the key file given by mistake.
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            BadInput(format!("{}, line {}: {}", path.display(), before.split('\n').count(), error.message().trim()))
        })?;
        settings.resolve_paths(path.parent().unwrap_or(Path::new("")))?;
        Ok(settings)
    }

    /// Expands `~`, and starts other relative paths from `base`.
    pub fn resolve_paths(&mut self, base: &Path) -> Result<(), BadInput> {
        let outputs = self.subscribe.iter_mut().filter_map(|subscription| match &mut subscription.out {
            Endpoint::Path(path) => Some(path),
            _ => None,
        });
        for path in outputs.chain(&mut self.key_file).chain(&mut self.data_dir) {
            *path = paths::resolve(path, base)?;
        }
        Ok(())
    }

    /// They are parsed here and not by clap, whose error would repeat a URL's password.
    pub fn origins(&self) -> Result<Vec<Origin>, BadInput> {
        let mut origins: Vec<Origin> = Vec::new();
        for text in self.origin.iter().filter(|text| !text.trim().is_empty()) {
            let origin: Origin = text.parse().map_err(|reason| BadInput(format!("bad origin: {reason}")))?;
            if origins.iter().any(|earlier| earlier.name() == origin.name()) {
                return Err(BadInput(format!("two origins are called {}", origin.name())));
            } else if self.gateway.is_none() {
                return Err(BadInput("--origin needs --gateway, such as --gateway 7481".into()));
            }
            origins.push(origin);
        }
        Ok(origins)
    }

    pub fn options(&self, keys: Keys) -> Options {
        fn set<T>(option: &mut T, setting: Option<T>) {
            if let Some(value) = setting {
                *option = value;
            }
        }
        let mut options = Options::new(keys, self.listen.unwrap_or((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into()));
        options.advertise.clone_from(&self.advertise);
        let seeds = self.join.iter().flat_map(|seeds| seeds.split(',')).map(str::trim);
        options.join = seeds.filter(|seed| !seed.is_empty()).map(String::from).collect();
        options.data_dir.clone_from(&self.data_dir);
        set(&mut options.dial_out_only, self.dial_out_only);
        set(&mut options.found_if_first, self.found_if_first);
        set(&mut options.spool_limit, self.spool_limit.map(|size| size.0));
        set(&mut options.keep_versions, self.keep_versions);
        let member = &mut options.member;
        member.upload_mbps = self.max_upload.map(|rate| rate.0);
        set(&mut member.name, self.name.clone());
        set(&mut member.zone, self.zone.clone());
        set(&mut member.relay, self.receive_only.map(|only| !only));
        set(&mut member.max_children, self.max_children);
        set(&mut member.probe_budget, self.probe_budget.map(|size| size.0));
        set(&mut member.keep, self.keep.map(|time| time.0));
        set(&mut member.source_patience, self.source_patience.map(|time| time.0));
        set(&mut member.policy.max_cluster_size, self.max_cluster_size);
        set(&mut member.policy.cluster_rtt, self.cluster_rtt.map(|time| time.0));
        set(&mut member.policy.leaders_relay, self.leaders_relay);
        options
    }
}
