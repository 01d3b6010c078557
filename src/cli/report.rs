//! What `read`, `verify` and `repair` print, whatever the log.

use std::fmt::Display;
use std::io::Write;
use std::path::Path;

use bytes::Bytes;

use super::args::{ReadArgs, RepairArgs};
use super::failure::{Damage, Failure, Outcome};
use super::output::{Plain, counted, flush_before_waiting, message, printing, progress_beside_output};
use crate::{Error, Result};

/// Prints the data that `next` takes from `records`, and calls `wait` at the end if asked to follow.
pub(super) fn print_data<R>(
    args: &ReadArgs,
    mut records: R,
    mut next: impl FnMut(&mut R) -> Option<Result<Bytes>>,
    wait: fn(&mut R),
) -> Outcome {
    let (mut damage, mut left, bar) =
        (Damage::default(), args.limit.unwrap_or(u64::MAX), progress_beside_output(None));
    let printed = printing(|out| {
        while left > 0 {
            match next(&mut records) {
                Some(data) => {
                    let Some(data) = damage.pass(data)? else { continue };
                    out.write_all(&data)?;
                    out.write_all(b"\n")?;
                    bar.inc(data.len() as u64 + 1);
                    left -= 1;
                }
                None if args.follow => {
                    flush_before_waiting(out)?;
                    wait(&mut records);
                }
                None => break,
            }
        }
        Ok(())
    });
    damage.finish(printed)
}

/// Tells of bytes after the last record, which are no damage.
pub(super) fn note_torn_tail(path: &Path, offset: u64, size_bytes: u64) {
    let (path, size) = (path.display(), counted(size_bytes, "byte"));
    message(format_args!(
        "note: {path} ends in an unfinished write of {size} at offset {offset}; the next writer cuts it"
    ));
}

/// Fails if there are any.
pub(super) fn print_problems<'a>(problems: impl IntoIterator<Item = &'a Error>) -> Outcome {
    let count = problems.into_iter().inspect(|problem| message(format_args!("error: {problem}"))).count();
    if count == 0 { Ok(()) } else { Err(Failure::Reported) }
}

/// Ends `verify`: the problems, then one line with the verdict and what was `checked`.
pub(super) fn print_verdict(path: &Path, problems: &[Error], checked: impl Display) -> Outcome {
    let sound = print_problems(problems);
    let verdict =
        if problems.is_empty() { "ok".to_owned() } else { counted(problems.len() as u64, "problem") };
    let printed = printing(|out| Ok(writeln!(out, "{}: {verdict}; {checked}", Plain(path.display()))?));
    sound.and(printed)
}

/// Ends `repair`, which fails while there is something left to do.
pub(super) fn print_steps(args: &RepairArgs, steps: &[impl Display]) -> Outcome {
    let printed = printing(|out| {
        if steps.is_empty() {
            writeln!(out, "{}: nothing to repair", Plain(args.path.display()))?;
        }
        let verb = if args.apply { "done:" } else { "would" };
        Ok(steps.iter().try_for_each(|step| writeln!(out, "{verb} {}", Plain(step)))?)
    });
    if args.apply || steps.is_empty() {
        return printed;
    }
    message("nothing was changed; run again with --apply to do this");
    Err(Failure::Reported)
}
