//! How a table is built and opened.

use std::path::Path;

use super::pages::Types;
use super::{SortedTable, TableBuilder};
use crate::error::{Error, Result};
use crate::format::mapdb::PAGE_BYTES;
use crate::format::mapdb::table::PAGE_SIZES_BYTES;
use crate::format::mapdb::value::ValueType;
use crate::runtime::Engine;

/// Settings for building and opening a [`SortedTable`].
///
/// ```
/// use galop::record_store::{TableOptions, Value, ValueType};
///
/// # let scratch = tempfile::tempdir().unwrap();
/// # let path = scratch.path().join("ports.db");
/// galop::block_on(async {
///     let options = TableOptions::new(ValueType::Integer, ValueType::String);
///     let mut builder = options.create(&path).await?;
///     builder.push(22, "ssh").await?;
///     builder.push(443, "https").await?;
///     builder.finish().await?;
///
///     let table = options.open(&path).await?;
///     assert_eq!(table.floor(80).await?, Some((22.into(), "ssh".into())));
///     let mut entries = table.range(Value::from(100)..);
///     while let Some(entry) = entries.next().await {
///         assert_eq!(entry?.1, "https".into());
///     }
///     Ok(())
/// })?;
/// # Ok::<(), galop::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct TableOptions {
    pub(super) engine: Option<Engine>,
    pub(super) types: Types,
    pub(super) page_bytes: u64,
    pub(super) node_entries: u32,
    pub(super) cache_bytes: usize,
}

impl TableOptions {
    /// The defaults, for a table with these types. The file does not record them, so it must be
    /// opened with those that it was built with.
    pub fn new(key_type: ValueType, value_type: ValueType) -> Self {
        let types = (key_type, value_type);
        Self { engine: None, types, page_bytes: PAGE_BYTES, node_entries: 32, cache_bytes: 16 << 20 }
    }

    /// The cores to run on, instead of [`Engine::shared`].
    pub fn engine(mut self, engine: Engine) -> Self {
        self.engine = Some(engine);
        self
    }

    /// A new table's page size, which bounds a node: a power of two from 128 bytes to 1 GiB, and
    /// 1 MiB by default. MapDB may not be able to map a larger one.
    pub fn page_bytes(mut self, size_bytes: u64) -> Self {
        self.page_bytes = size_bytes;
        self
    }

    /// How many entries each node of a new table has: 32 by default. A lookup decodes one node.
    pub fn node_entries(mut self, count: u32) -> Self {
        self.node_entries = count;
        self
    }

    /// The size of an open table's page cache: 16 MiB by default.
    pub fn cache_bytes(mut self, size_bytes: usize) -> Self {
        self.cache_bytes = size_bytes;
        self
    }

    /// Starts a table at `path`, where there must be no file.
    pub async fn create(&self, path: impl AsRef<Path>) -> Result<TableBuilder> {
        if !self.page_bytes.is_power_of_two() || !PAGE_SIZES_BYTES.contains(&self.page_bytes) {
            let size = self.page_bytes;
            return Err(Error::invalid(format!(
                "a page is a power of two from 128 bytes to 1 GiB, not {size}"
            )));
        }
        if self.node_entries == 0 {
            return Err(Error::invalid("a node needs at least one entry"));
        }
        TableBuilder::start(self, path.as_ref()).await
    }

    /// Opens the table at `path`. It takes no lock and changes nothing.
    pub async fn open(&self, path: impl AsRef<Path>) -> Result<SortedTable> {
        SortedTable::start(self, path.as_ref()).await
    }
}
