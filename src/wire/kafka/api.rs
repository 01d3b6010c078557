//! The requests that the broker takes, and their versions.

use std::ops::RangeInclusive;

macro_rules! apis {
    ($($name:ident = $key:literal, $versions:expr, $flexible_from:expr;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[expect(clippy::enum_variant_names, reason = "the names are Kafka's")]
        pub(crate) enum Api {
            $($name = $key,)*
        }

        impl Api {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn versions(self) -> RangeInclusive<i16> {
                match self {
                    $(Self::$name => $versions,)*
                }
            }

            pub fn is_flexible(self, version: i16) -> bool {
                version >= match self {
                    $(Self::$name => $flexible_from,)*
                }
            }
        }
    };
}

// Each line has the key, the versions, and the first version that is flexible.
apis! {
    Produce = 0, 0..=9, 9;
    Fetch = 1, 0..=12, 12;
    ListOffsets = 2, 0..=7, 6;
    Metadata = 3, 0..=12, 9;
    OffsetCommit = 8, 0..=8, 8;
    OffsetFetch = 9, 0..=8, 6;
    FindCoordinator = 10, 0..=4, 3;
    JoinGroup = 11, 0..=9, 6;
    Heartbeat = 12, 0..=4, 4;
    LeaveGroup = 13, 0..=5, 4;
    SyncGroup = 14, 0..=5, 4;
    DescribeGroups = 15, 0..=5, 5;
    ListGroups = 16, 0..=5, 3;
    SaslHandshake = 17, 0..=1, i16::MAX;
    ApiVersions = 18, 0..=4, 3;
    CreateTopics = 19, 0..=7, 5;
    DeleteTopics = 20, 0..=6, 4;
    DeleteRecords = 21, 0..=2, 2;
    InitProducerId = 22, 0..=4, 2;
    OffsetForLeaderEpoch = 23, 2..=4, 4;
    DescribeConfigs = 32, 0..=4, 4;
    AlterConfigs = 33, 0..=2, 2;
    SaslAuthenticate = 36, 0..=2, 2;
    CreatePartitions = 37, 0..=3, 2;
    DeleteGroups = 42, 0..=2, 2;
    IncrementalAlterConfigs = 44, 0..=1, 1;
    OffsetDelete = 47, 0..=0, i16::MAX;
    DescribeCluster = 60, 0..=1, 0;
}

impl Api {
    pub fn with_key(key: i16) -> Option<Self> {
        Self::ALL.iter().copied().find(|&api| api as i16 == key)
    }
}
