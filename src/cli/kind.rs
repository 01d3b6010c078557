//! The kinds of storage that the file commands work on, and telling which one a path holds.

use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Args, Command, ValueEnum};

use super::args::{AppendArgs, DumpArgs, InspectArgs, ReadArgs, RepairArgs, VerifyArgs};
use super::failure::{Failure, Outcome};
use super::removal::{PurgeArgs, TruncateArgs};

/// The file commands, for one kind of storage.
pub(super) trait Kind {
    /// Whether the file or directory at `path` looks like this kind, even if it is damaged.
    fn recognises(&self, path: &Path) -> bool;
    fn append(&self, args: &AppendArgs) -> Outcome;
    fn read(&self, args: &ReadArgs) -> Outcome;
    fn dump(&self, args: &DumpArgs) -> Outcome;
    fn inspect(&self, args: &InspectArgs) -> Outcome;
    fn verify(&self, args: &VerifyArgs) -> Outcome;
    fn repair(&self, args: &RepairArgs) -> Outcome;

    fn purge(&self, _: &PurgeArgs) -> Outcome {
        Err(Failure::Usage("purge works on a partition log or a table log".into()))
    }

    fn truncate(&self, _: &TruncateArgs) -> Outcome {
        Err(Failure::Usage("truncate works on a partition log".into()))
    }
}

/// In the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Format {
    /// The topics of `galop broker`, in a partition log (also "kafka")
    #[value(alias = "kafka")]
    Broker,
    /// Waltz Storage's files (also "waltz")
    #[value(alias = "waltz")]
    PartitionLog,
    /// MapDB's stores, rolling files, sorted tables and logs (also "mapdb")
    #[value(alias = "mapdb")]
    RecordStore,
    /// Apache HoraeDB's write-ahead log (also "horaedb")
    #[value(alias = "horaedb")]
    TableLog,
    /// The write-ahead log of RocksDB and LevelDB (also "rocksdb", "leveldb")
    #[value(aliases = ["rocksdb", "leveldb"])]
    BlockLog,
}

impl Format {
    fn kind(self) -> &'static dyn Kind {
        match self {
            Self::Broker => &super::broker::BrokerLog,
            Self::PartitionLog => &super::log::PartitionLog,
            Self::RecordStore => &super::record_store::RecordStore,
            Self::TableLog => &super::table_log::TableLog,
            Self::BlockLog => &super::block_log::BlockLog,
        }
    }

    /// The help heading of the flags that only this format takes: "Record store" for `record-store`.
    fn heading(self) -> String {
        let name = self.to_possible_value().expect("no format is skipped").get_name().replace('-', " ");
        name[..1].to_uppercase() + &name[1..]
    }
}

#[derive(Args)]
pub(super) struct FormatArg {
    /// The kind of storage [default: what the path holds, or else a partition log]
    #[arg(long, value_enum)]
    format: Option<Format>,
}

impl FormatArg {
    pub const PARTITION_LOG: Self = Self { format: Some(Format::PartitionLog) };

    pub fn format_at(&self, path: &Path) -> Format {
        let found = || Format::value_variants().iter().copied().find(|format| format.kind().recognises(path));
        self.format.or_else(found).unwrap_or(Format::PartitionLog)
    }

    pub fn kind_at(&self, path: &Path) -> &'static dyn Kind {
        self.format_at(path).kind()
    }

    /// As [`kind_at`](Self::kind_at), and never one that would put its files among another's.
    pub fn kind_to_append(&self, path: &Path) -> Outcome<&'static dyn Kind> {
        let (asked, found) = (self.format_at(path), Self { format: None }.format_at(path));
        if found.kind().recognises(path) && !asked.kind().recognises(path) {
            let [found, asked] = [found, asked].map(|format| format.heading().to_lowercase());
            return Err(Failure::Usage(format!("{} holds a {found}, not a {asked}", path.display())));
        }
        Ok(asked.kind())
    }
}

/// Refuses to create a directory whose name is a server's address, such as `storage1:55280`.
pub(super) fn refuse_address(path: &Path) -> Outcome {
    let text = path.to_string_lossy();
    let has_port = |(host, port): (&str, &str)| {
        let is_surely_host = host == "localhost" || host.parse::<std::net::Ipv4Addr>().is_ok();
        !host.contains('/') && port.parse::<u16>().is_ok() && (port.len() >= 3 || is_surely_host)
    };
    if (text.trim_end_matches('/').rsplit_once(':').is_some_and(has_port) || text.contains("://"))
        && !path.exists()
    {
        return Err(Failure::Usage(format!(
            "{text} looks like a network address, but this command works on a directory. `galop load` writes to a \
             node. For a directory of that name, create it first"
        )));
    }
    Ok(())
}

/// Refuses a flag that stands under the heading of another format than the one at the command's path.
pub(super) fn check_flags(cli: &Command, matches: &ArgMatches) -> Outcome {
    let Some((name, matches)) = matches.subcommand() else { return Ok(()) };
    let path = ["path", "directory"].iter().find_map(|id| matches.try_get_one::<PathBuf>(id).ok()?);
    let (Some(command), Some(path), Ok(format)) =
        (cli.find_subcommand(name), path, matches.try_get_one("format"))
    else {
        return Ok(());
    };
    let found = FormatArg { format: format.copied() }.format_at(path).heading();
    // A broker's directory is a partition log too.
    let is_own = |heading| {
        heading == found || (found == Format::Broker.heading() && heading == Format::PartitionLog.heading())
    };
    let is_foreign =
        |heading| !is_own(heading) && Format::value_variants().iter().any(|other| other.heading() == heading);
    let is_given = |arg: &Arg| matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine);
    match command.get_arguments().find(|arg| arg.get_help_heading().is_some_and(is_foreign) && is_given(arg))
    {
        // A path that holds nothing has an error of its own.
        Some(arg) if path.exists() || format.is_some() || name == "append" => Err(Failure::Usage(format!(
            "--{} does not apply to a {}",
            arg.get_long().unwrap_or_default(),
            found.to_lowercase()
        ))),
        _ => Ok(()),
    }
}
