//! Walking a range of a table, either way.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::ops::{Bound, RangeBounds};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{BoxStream, unfold};
use futures_util::{Stream, StreamExt};

use super::pages::Place;
use super::{SortedTable, check_type};
use crate::error::Result;
use crate::format::mapdb::value::Value;

/// The keys and values in a range of a [`SortedTable`]. It ends after an error. It is also a `Stream`.
#[must_use]
pub struct Entries(BoxStream<'static, Result<(Value, Value)>>);

struct Walk {
    table: SortedTable,
    range: (Bound<Value>, Bound<Value>),
    is_falling: bool,
    progress: Progress,
    /// What is left of the last node that was read, in the order of the walk.
    ready: VecDeque<(Value, Value)>,
}

#[derive(Clone, Copy)]
enum Progress {
    NotStarted,
    Read(Place),
    Ended,
}

impl Entries {
    pub(super) fn new(table: SortedTable, range: impl RangeBounds<Value>, is_falling: bool) -> Self {
        let range = (range.start_bound().cloned(), range.end_bound().cloned());
        Self::of(Walk { table, range, is_falling, progress: Progress::NotStarted, ready: VecDeque::new() })
    }

    fn of(walk: Walk) -> Self {
        let step = |mut walk: Walk| async move {
            let entry = walk.next_entry().await;
            entry.map(|entry| (entry, walk))
        };
        Self(unfold(walk, step).fuse().boxed())
    }

    /// The next key and its value. Dropping the future loses no entry.
    pub async fn next(&mut self) -> Option<Result<(Value, Value)>> {
        poll_fn(|context| self.0.poll_next_unpin(context)).await
    }
}

impl Stream for Entries {
    type Item = Result<(Value, Value)>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().0.poll_next_unpin(context)
    }
}

impl Walk {
    async fn next_entry(&mut self) -> Option<Result<(Value, Value)>> {
        while self.ready.is_empty() && !matches!(self.progress, Progress::Ended) {
            match self.read_node().await {
                Ok(progress) => self.progress = progress,
                Err(error) => {
                    self.progress = Progress::Ended;
                    return Some(Err(error));
                }
            }
        }
        self.ready.pop_front().map(Ok)
    }

    async fn next_place(&self) -> Result<Option<Place>> {
        let SortedTable { pages, types } = &self.table;
        let [start, end] = [&self.range.0, &self.range.1].map(|bound| match bound {
            Bound::Included(key) | Bound::Excluded(key) => Some(key),
            Bound::Unbounded => None,
        });
        start.into_iter().chain(end).try_for_each(|key| check_type("keys", key, types.0))?;
        match (self.progress, self.is_falling, if self.is_falling { end } else { start }) {
            (Progress::Read(place), false, _) => pages.after(place).await,
            (Progress::Read(place), true, _) => pages.before(place).await,
            (_, _, Some(key)) => pages.find(key, *types).await,
            (_, false, None) => Ok(pages.first()),
            (_, true, None) => pages.last_before(pages.header.pages).await,
        }
    }

    async fn read_node(&mut self) -> Result<Progress> {
        let Some(place) = self.next_place().await? else { return Ok(Progress::Ended) };
        let mut entries = self.table.pages.entries(place, self.table.types).await?;
        let (start, end) = (self.range.0.as_ref(), self.range.1.as_ref());
        let ahead = if self.is_falling { (start, Bound::Unbounded) } else { (Bound::Unbounded, end) };
        if self.is_falling {
            entries.reverse();
        }
        let has_more = entries.last().is_some_and(|(key, _)| RangeBounds::<Value>::contains(&ahead, key));
        self.ready = entries.into_iter().filter(|(key, _)| self.range.contains(key)).collect();
        Ok(if has_more { Progress::Read(place) } else { Progress::Ended })
    }
}

impl fmt::Debug for Entries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").finish_non_exhaustive()
    }
}
