//! The library's `tracing` events, on stderr.

use clap::{Args, ValueEnum};
use tracing::Level;
use tracing_subscriber::EnvFilter;

#[derive(Args)]
#[command(next_help_heading = "Logging")]
pub(super) struct LogArgs {
    /// How to write log messages. GALOP_LOG sets their level, such as "debug"
    #[arg(long, global = true, value_enum, default_value_t = LogFormat::Text)]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

impl LogArgs {
    pub fn install(&self, level: Level) {
        let filter = EnvFilter::builder()
            .with_default_directive(level.into())
            .with_env_var("GALOP_LOG")
            .from_env_lossy();
        let logger = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_env_filter(filter)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => logger.init(),
            LogFormat::Json => logger.json().flatten_event(true).init(),
        }
    }
}
