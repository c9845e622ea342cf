//! The `storage` section: how much disk and memory the log and the store may use, and who may read
//! the files.

use serde::Deserialize;

use super::{Millis, forms};
use crate::host::Readers;

const MIB: u64 = 1 << 20;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct StorageConfig {
    /// A segment is sealed once it is this long.
    #[serde(deserialize_with = "forms::size")]
    pub segment_bytes: u64,
    /// When the log grows past this size, it is no longer kept for readers that are far behind.
    #[serde(deserialize_with = "forms::size")]
    pub log_max_bytes: u64,
    /// The newest records are also kept in memory, up to this much, for readers that keep up.
    #[serde(deserialize_with = "forms::size")]
    pub log_cache_bytes: u64,
    /// A checkpoint starts after this much log, which bounds the work of a restart.
    #[serde(deserialize_with = "forms::size")]
    pub checkpoint_bytes: u64,
    /// A checkpoint starts this long after the last one, if anything changed.
    pub checkpoint_interval_ms: Millis,
    /// Changed pages beyond this go to a scratch file. A checkpoint starts at half of it.
    #[serde(deserialize_with = "forms::size")]
    pub page_memory_bytes: u64,
    /// The most that one transaction may log.
    #[serde(deserialize_with = "forms::size")]
    pub max_transaction_bytes: u64,
    /// What all readers together may hold on the disk.
    #[serde(deserialize_with = "forms::size")]
    pub reader_max_bytes: u64,
    /// Who may read the data directory, and a backup that is taken with this config.
    #[serde(deserialize_with = "forms::word")]
    pub readable_by: Readers,
    /// Who may read the files of `qdump` triggers.
    #[serde(deserialize_with = "forms::word")]
    pub qdump_readable_by: Readers,
}

impl Default for StorageConfig {
    fn default() -> StorageConfig {
        StorageConfig {
            segment_bytes: 16 * MIB,
            log_max_bytes: 1024 * MIB,
            log_cache_bytes: 4 * MIB,
            checkpoint_bytes: 32 * MIB,
            checkpoint_interval_ms: Millis::new(60_000),
            page_memory_bytes: 64 * MIB,
            max_transaction_bytes: 512 * MIB,
            reader_max_bytes: 16 * 1024 * MIB,
            readable_by: Readers::Owner,
            qdump_readable_by: Readers::Owner,
        }
    }
}

impl StorageConfig {
    /// The highest value of `max_transaction_bytes`. No node writes a larger record, so no node need accept
    /// one.
    pub const TRANSACTION_BYTES_CEILING: u64 = 1024 * MIB;

    pub(super) fn check(&self) -> Result<(), String> {
        if self.segment_bytes < 1024 {
            return Err("storage.segment_bytes must be at least 1024".to_owned());
        }
        if self.log_max_bytes / 4 < self.segment_bytes {
            return Err(format!(
                "storage.log_max_bytes ({}) must hold at least four segments of \
                 storage.segment_bytes ({}); raise the first or lower the second",
                self.log_max_bytes, self.segment_bytes
            ));
        }
        if !(1024..=Self::TRANSACTION_BYTES_CEILING).contains(&self.max_transaction_bytes) {
            return Err(format!(
                "storage.max_transaction_bytes must be between 1024 and {}",
                Self::TRANSACTION_BYTES_CEILING
            ));
        }
        Ok(())
    }
}
