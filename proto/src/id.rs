//! A type for each kind of number that the protocol carries.
//!
//! On the wire they are bare numbers, and an identifier of zero means "none". Convert once, where a message comes in
//! or goes out.

use std::{fmt, num::NonZeroU64};

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(NonZeroU64);

        impl $name {
            /// From a message's field. Zero gives `None`.
            pub const fn from_wire(number: u64) -> Option<Self> {
                match NonZeroU64::new(number) {
                    Some(number) => Some(Self(number)),
                    None => None,
                }
            }

            /// For a message's field.
            pub const fn to_wire(self) -> u64 {
                self.0.get()
            }

            /// For a message's field that may be empty.
            pub fn or_zero(id: Option<Self>) -> u64 {
                id.map_or(0, Self::to_wire)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(formatter, "{}({self})", stringify!($name))
            }
        }
    };
}

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            /// The one after this.
            #[must_use]
            pub const fn next(self) -> Self {
                Self(self.0.saturating_add(1))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

identifier! {
    /// A host, for as long as it keeps its data directory.
    HostId
}

identifier! {
    /// A cluster, from its founding until it merges or loses its majority.
    ClusterId
}

identifier! {
    /// One run of `send`.
    SessionId
}

counter! {
    /// A Raft term. It orders one cluster's leaders, and their plans.
    Term
}

counter! {
    /// A block's place in a live stream, counted from zero.
    Seq
}

impl Seq {
    /// The one that is `blocks` later.
    #[must_use]
    pub const fn plus(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }

    /// The one that is `blocks` earlier, or the first.
    #[must_use]
    pub const fn minus(self, blocks: u64) -> Self {
        Self(self.0.saturating_sub(blocks))
    }

    /// How many blocks this is past `earlier`; zero if it is not.
    pub const fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// A rate, in megabits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Mbps(pub f64);

impl Mbps {
    /// From a message's field. Zero, and whatever is not a rate, gives `None`.
    pub fn from_wire(mbps: impl Into<f64>) -> Option<Self> {
        let mbps = mbps.into();
        (mbps.is_finite() && mbps > 0.0).then_some(Self(mbps))
    }

    /// The same rate in bytes.
    pub fn bytes_per_second(self) -> f64 {
        self.0 * 125_000.0
    }
}
