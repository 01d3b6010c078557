//! The peers, each durable before it returns.

use std::path::Path;
use std::time::Duration;

use galop::block_on;
use galop_compare::{Result, noise};
use raft_engine::{LogBatch, ReadableSize};

use crate::galop_log::Appending;
use crate::rocksdb::RocksDb;
use crate::{RECORD_BYTES, Setup};
use galop_compare::contender::{Round, on_threads};

pub trait Peer: Sync {
    fn name(&self) -> &'static str;

    /// `writer` tells the threads apart.
    fn append(&self, writer: u64, record: &[u8]) -> Result<()>;

    /// Upkeep between turns, outside the timing.
    fn tidy(&self) -> Result<()> {
        Ok(())
    }

    fn threads(&self, count: u64, turn: Duration) -> Result<Round> {
        let record = &noise(RECORD_BYTES);
        let round = on_threads((0..count).map(|writer| move || self.append(writer, record)), turn);
        self.tidy().and(round)
    }
}

pub struct Peers {
    pub writeahead: WriteAhead,
    /// Those that have only blocking calls.
    pub blocking: Vec<Box<dyn Peer>>,
}

impl Peers {
    /// The blocking ones start a new file after about `file_bytes`, and reuse old ones where they can.
    pub fn open(setup: &Setup, file_bytes: u64) -> Result<Self> {
        let directory = |name| setup.directory.join(name);
        let mut blocking: Vec<Box<dyn Peer>> = Vec::new();
        if setup.has_peers {
            blocking.push(Box::new(open_raft_engine(&directory("raft-engine"), file_bytes)?));
            blocking.push(Box::new(open_okaywal(&directory("okaywal"), file_bytes)?));
            blocking.push(Box::new(RocksDb::open(&directory("rocksdb"), file_bytes)?));
        }
        Ok(Self { writeahead: WriteAhead::open(&directory("writeahead"))?, blocking })
    }

    pub fn all(&self) -> impl Iterator<Item = &dyn Peer> {
        self.blocking.iter().map(|peer| &**peer).chain([&self.writeahead as &dyn Peer])
    }
}

pub struct WriteAhead {
    pub log: writeahead::WriteAhead,
    writer: writeahead::WriteHandle,
    pub record: Vec<u8>,
}

impl WriteAhead {
    /// With its defaults, but for a queue that has room for every writer.
    pub fn open(directory: &Path) -> Result<Self> {
        let options = writeahead::WriteAheadOptions {
            log_dir: directory.to_owned(),
            queue_capacity: 2048,
            ..Default::default()
        };
        let mut log = writeahead::WriteAhead::with_options(options);
        log.start()?;
        Ok(Self { writer: log.writer()?, log, record: noise(RECORD_BYTES) })
    }

    pub fn appending(&self) -> impl Fn() -> Appending + Send + 'static {
        let own = std::sync::Arc::new((self.writer.clone(), self.record.clone()));
        move || {
            let own = own.clone();
            Box::pin(async move { Ok(own.0.write(own.1.clone()).await.map(drop)?) })
        }
    }

    pub fn trim(&self) -> Result<()> {
        Ok(block_on(self.writer.trim_before(u64::MAX)).map(drop)?)
    }
}

impl Peer for WriteAhead {
    fn name(&self) -> &'static str {
        "writeahead"
    }

    fn append(&self, _: u64, record: &[u8]) -> Result<()> {
        Ok(block_on(self.writer.write(record.to_vec())).map(drop)?)
    }

    fn tidy(&self) -> Result<()> {
        self.trim()
    }
}

fn open_raft_engine(directory: &Path, file_bytes: u64) -> Result<raft_engine::Engine> {
    Ok(raft_engine::Engine::open(raft_engine::Config {
        dir: directory.to_str().ok_or("the directory's name is not UTF-8")?.to_owned(),
        target_file_size: ReadableSize(file_bytes),
        purge_threshold: ReadableSize(4 * file_bytes),
        batch_compression_threshold: ReadableSize(0),
        enable_log_recycle: true,
        prefill_for_recycle: true,
        ..raft_engine::Config::default()
    })?)
}

impl Peer for raft_engine::Engine {
    fn name(&self) -> &'static str {
        "raft-engine"
    }

    fn append(&self, writer: u64, record: &[u8]) -> Result<()> {
        let mut batch = LogBatch::default();
        batch.put(writer, b"key".to_vec(), record.to_vec())?;
        Ok(self.write(&mut batch, true).map(drop)?)
    }

    fn tidy(&self) -> Result<()> {
        Ok(self.purge_expired_files().map(drop)?)
    }
}

fn open_okaywal(directory: &Path, file_bytes: u64) -> Result<okaywal::WriteAheadLog> {
    let sizes = okaywal::Configuration::default_for(directory).preallocate_bytes(u32::try_from(file_bytes)?);
    Ok(sizes.checkpoint_after_bytes(file_bytes / 8 * 7).open(okaywal::LogVoid)?)
}

impl Peer for okaywal::WriteAheadLog {
    fn name(&self) -> &'static str {
        "okaywal"
    }

    fn append(&self, _: u64, record: &[u8]) -> Result<()> {
        let mut entry = self.begin_entry()?;
        entry.write_chunk(record)?;
        Ok(entry.commit().map(drop)?)
    }
}
