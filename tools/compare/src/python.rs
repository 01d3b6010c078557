//! Driving `client.py`, which speaks to every server in the same way.

use std::cell::RefCell;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use crate::Result;
use crate::contender::{Contender, Round};
use crate::process::Process;

pub struct Python {
    pipes: RefCell<(ChildStdin, BufReader<ChildStdout>)>,
    _process: Process,
}

impl Python {
    /// `client.py` explains `servers`, and the `work` of a turn.
    pub fn start(servers: &[String]) -> Result<Self> {
        let mut command = Command::new("python3");
        command.args(["-c", include_str!("../client.py")]).args(servers);
        let mut process = Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
        let (input, output) = process.0.stdin.take().zip(process.0.stdout.take()).ok_or("no pipes")?;
        Ok(Self { pipes: RefCell::new((input, BufReader::new(output))), _process: process })
    }

    /// The rate leaves out the time in which the client prepares its requests.
    pub fn take_turn(&self, work: &str, turn: Duration) -> Result<Round> {
        let ((input, output), mut line) = (&mut *self.pipes.borrow_mut(), String::new());
        writeln!(input, "{work} {}", turn.as_secs_f64())?;
        if output.read_line(&mut line)? == 0 {
            return Err("the Python client has failed".into());
        }
        let latencies =
            line.split_whitespace().map(str::parse).collect::<std::result::Result<Vec<f64>, _>>()?;
        let rate = latencies.len() as f64 * 1e6 / latencies.iter().sum::<f64>();
        Ok(Round { latencies, rate, ..Round::default() })
    }

    pub fn contender(&self, name: impl Into<String>, work: String) -> Contender<'_> {
        Contender::new(name, move |turn| self.take_turn(&work, turn))
    }
}
