//! The ids that a read asks for.

use std::ops::{Bound, RangeBounds};

use crate::ids::TransactionId;

#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub from: Option<u64>,
    pub end: u64,
    pub wait: bool,
}

pub(super) fn bounds(ids: impl RangeBounds<TransactionId>) -> Span {
    let from = match ids.start_bound() {
        Bound::Included(id) => Some(id.0),
        Bound::Excluded(id) => Some(id.next().0),
        Bound::Unbounded => None,
    };
    let end = match ids.end_bound() {
        Bound::Included(id) => id.next().0,
        Bound::Excluded(id) => id.0,
        Bound::Unbounded => u64::MAX,
    };
    Span { from, end, wait: false }
}
