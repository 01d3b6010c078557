//! Fencing, marks and flags.

use galop::log::{Options, Store};
use galop::{Error, Refusal, Result, SessionId};

use crate::{id, read_all, with_log};

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>, expected: Refusal) {
    assert!(matches!(result, Err(Error::Refused { reason, .. }) if reason == expected), "{result:?}");
}

#[test]
fn any_request_of_a_new_session_fences_older_ones_for_good() {
    with_log(Options::new().partitions(2), async |store, log| {
        let old = log.session(SessionId(1));
        old.set_low_water_mark(None).await.unwrap();
        log.session(SessionId(2)).read(id(0)).await.unwrap();
        assert!(matches!(old.append("x").await, Err(Error::Fenced { fence: SessionId(2), .. })));
        assert!(matches!(old.unassign_and_delete().await, Err(Error::InvalidInput { .. })));
        store.partition(1).unwrap().session(SessionId(1)).append("another partition").await.unwrap();
        store.close().await.unwrap();

        let log = Store::open(store.directory()).await.unwrap().partition(0).unwrap();
        assert!(matches!(log.session(SessionId(1)).read(id(0)).await, Err(Error::Fenced { .. })));
        assert!(matches!(log.session(None).last_id().await, Err(Error::Fenced { .. })));
        assert_eq!(log.session_info().await.unwrap().session, Some(SessionId(1)));
        log.append("the owner is never fenced").await.unwrap();
    });
}

#[test]
fn marks_only_move_forward() {
    with_log(Options::new(), async |_, log| {
        let log = log.session(SessionId(4));
        log.append_batch(["a", "b", "c"]).await.unwrap();
        assert_refused(log.set_low_water_mark(id(1)).await, Refusal::MarkBelowLog);
        log.set_low_water_mark(id(20)).await.unwrap();
        let info = log.session_info().await.unwrap();
        assert_eq!(
            (info.session, info.low_water_mark, info.local_low_water_mark),
            (Some(SessionId(4)), Some(id(20)), Some(id(2)))
        );
        assert_refused(log.set_low_water_mark(id(19)).await, Refusal::MarkMovesBack);
        log.truncate(id(1)).await.unwrap();
        assert_refused(log.set_low_water_mark(id(20)).await, Refusal::MarkMovesBack);
    });
}

#[test]
fn an_unavailable_partition_takes_only_offline_requests() {
    with_log(Options::new(), async |_, log| {
        let (normal, offline) = (log.session(SessionId(4)), log.offline_session(SessionId(4)));
        normal.set_low_water_mark(None).await.unwrap();
        assert_refused(offline.append("x").await, Refusal::NotOffline);
        log.set_available(false).await.unwrap();
        assert_refused(normal.read(id(0)).await, Refusal::Unavailable);
        assert_refused(log.append("x").await, Refusal::Unavailable);
        offline.append("x").await.unwrap();
        assert_eq!(read_all(&log).await.len(), 1);
        assert_refused(log.offline_session(SessionId(5)).append("x").await, Refusal::OfflineSession);
    });
}

#[test]
fn reading_and_writing_are_switched_off_separately_and_durably() {
    with_log(Options::new(), async |store, log| {
        let session = log.session(SessionId(1));
        log.set_readable(false).await.unwrap();
        session.append("x").await.unwrap();
        assert_refused(session.read(id(0)).await, Refusal::Unreadable);
        log.set_readable(true).await.unwrap();
        log.set_writable(false).await.unwrap();
        store.close().await.unwrap();

        let session =
            Store::open(store.directory()).await.unwrap().partition(0).unwrap().session(SessionId(1));
        assert_refused(session.append("y").await, Refusal::Unwritable);
        assert_refused(session.truncate(id(0)).await, Refusal::Unwritable);
        assert!(session.read(id(0)).await.unwrap().is_some());
    });
}

#[test]
fn unassigning_resets_the_session_and_keeps_the_records_unless_told() {
    with_log(Options::new().assigned(false), async |_, log| {
        assert_refused(log.append("x").await, Refusal::Unassigned);
        log.assign().await.unwrap();
        log.session(SessionId(9)).append("x").await.unwrap();
        log.session(SessionId(9)).set_low_water_mark(id(0)).await.unwrap();
        log.unassign().await.unwrap();
        assert_refused(log.read(id(0)).await, Refusal::Unassigned);

        log.assign().await.unwrap();
        assert_eq!(log.session(SessionId(1)).session_info().await.unwrap(), Default::default());
        assert_eq!(read_all(&log).await.len(), 1);
        log.unassign_and_delete().await.unwrap();
        log.assign().await.unwrap();
        assert_eq!(log.append("y").await.unwrap(), id(0));
    });
}
