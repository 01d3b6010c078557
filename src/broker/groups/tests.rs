//! A group's rules, with the time given by the test.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot::{self, Receiver};
use tokio::time::Instant;

use super::{Applicant, Group, Joined, Phase, Synced};
use crate::wire::kafka::Code;
use crate::wire::kafka::groups::{Identity, Join, Sync};

const SESSION: Duration = Duration::from_secs(10);
const REBALANCE: Duration = Duration::from_secs(60);

struct Scene {
    group: Group,
    now: Instant,
    delay: Duration,
}

fn dynamic(id: &str) -> Identity {
    Identity { id: id.to_owned(), instance: None }
}

impl Scene {
    fn new() -> Self {
        Self { group: Group::default(), now: Instant::now(), delay: Duration::ZERO }
    }

    fn join_with(&mut self, member: Identity, version: i16, protocols: &[&str]) -> Receiver<Joined> {
        let join = Join {
            group: "group".into(),
            session_timeout_ms: SESSION.as_millis() as i32,
            rebalance_timeout_ms: REBALANCE.as_millis() as i32,
            member,
            protocol_type: "consumer".into(),
            protocols: protocols.iter().map(|&name| (name.into(), Bytes::new())).collect(),
        };
        let (answer, joined) = oneshot::channel();
        self.group.join(
            Applicant { join, version, client_id: "client".into(), host: String::new(), delay: self.delay },
            answer,
            self.now,
        );
        joined
    }

    fn join(&mut self, id: &str) -> Receiver<Joined> {
        self.join_with(dynamic(id), 3, &["range"])
    }

    /// A leader gives each member its own id for an assignment.
    fn sync(&mut self, joined: &Joined) -> Receiver<Synced> {
        let assignments =
            joined.members.iter().map(|(it, _)| (it.id.clone(), it.id.clone().into())).collect();
        let (member, generation) = (dynamic(&joined.member_id), joined.generation);
        let sync = Sync {
            group: String::new(),
            generation,
            member,
            protocol_type: None,
            protocol: None,
            assignments,
        };
        let (answer, synced) = oneshot::channel();
        self.group.sync(sync, answer, self.now);
        synced
    }

    fn heartbeat(&mut self, joined: &Joined) -> Result<(), Code> {
        self.group.heartbeat(&dynamic(&joined.member_id), joined.generation, self.now)
    }

    fn pass(&mut self, time: Duration) -> usize {
        self.now += time;
        self.group.expire(self.now)
    }

    /// A leader and a follower that have joined, and have not synced yet.
    fn pair() -> (Self, Joined, Joined) {
        let mut scene = Self::new();
        let first = scene.join("").try_recv().unwrap();
        let mut second = scene.join("");
        assert!(second.try_recv().is_err(), "it must wait for the first");
        assert_eq!(scene.heartbeat(&first), Err(Code::RebalanceInProgress));
        let first = scene.join(&first.member_id).try_recv().unwrap();
        (scene, first, second.try_recv().unwrap())
    }
}

#[test]
fn a_follower_waits_for_the_leaders_assignment() {
    let (mut scene, leader, follower) = Scene::pair();
    assert_eq!((leader.members.len(), follower.members.len(), follower.generation), (2, 0, 2));
    let mut synced = scene.sync(&follower);
    assert!(synced.try_recv().is_err());
    scene.sync(&leader);
    assert_eq!(synced.try_recv().unwrap().unwrap().2, follower.member_id);
    assert_eq!((scene.group.phase, scene.heartbeat(&follower)), (Phase::Stable, Ok(())));
}

#[test]
fn a_silent_member_is_removed_and_can_commit_no_more() {
    let (mut scene, leader, follower) = Scene::pair();
    scene.sync(&leader);
    assert_eq!((scene.pass(SESSION / 2), scene.heartbeat(&follower)), (0, Ok(())));
    assert_eq!(scene.group.next_deadline(), Some(scene.now + SESSION / 2));
    assert_eq!((scene.pass(SESSION / 2), scene.heartbeat(&follower)), (1, Err(Code::RebalanceInProgress)));
    let mut commit = |id, generation| scene.group.check_commit(&dynamic(id), generation, scene.now);
    assert_eq!(commit(&follower.member_id, 2), Ok(()), "a member commits before it joins again");
    assert_eq!(commit(&follower.member_id, 1), Err(Code::IllegalGeneration));
    assert_eq!(commit(&leader.member_id, 2), Err(Code::UnknownMemberId));
    assert_eq!(commit("", -1), Err(Code::UnknownMemberId));
    assert_eq!(scene.join(&follower.member_id).try_recv().unwrap().leader, follower.member_id);
}

#[test]
fn a_leader_that_lives_and_never_assigns_is_removed() {
    let (mut scene, leader, follower) = Scene::pair();
    let mut synced = scene.sync(&follower);
    for _ in 0..12 {
        scene.heartbeat(&leader).unwrap();
        scene.pass(REBALANCE / 12);
    }
    assert_eq!(synced.try_recv().unwrap(), Err(Code::RebalanceInProgress));
    assert_eq!(scene.heartbeat(&leader), Err(Code::UnknownMemberId));
}

#[test]
fn an_id_that_is_given_first_lapses_if_it_is_not_used() {
    let mut scene = Scene::new();
    let [used, unused] = [(); 2].map(|()| scene.join_with(dynamic(""), 5, &["range"]).try_recv().unwrap());
    assert_eq!(used.error, Some(Code::MemberIdRequired));
    assert_eq!(scene.join(&used.member_id).try_recv().unwrap().generation, 1);
    scene.group.leave(dynamic(&used.member_id), scene.now).unwrap();
    scene.pass(SESSION);
    assert!(scene.group.is_unused() && scene.group.next_deadline().is_none());
    assert_eq!(scene.join(&unused.member_id).try_recv().unwrap().error, Some(Code::UnknownMemberId));
}

#[test]
fn members_need_a_protocol_in_common() {
    let mut scene = Scene::new();
    let first = scene.join_with(dynamic(""), 3, &["sticky", "range"]).try_recv().unwrap();
    let stranger = scene.join_with(dynamic(""), 3, &["other"]).try_recv().unwrap();
    assert_eq!(
        (first.protocol.unwrap(), stranger.error),
        ("sticky".into(), Some(Code::InconsistentGroupProtocol))
    );
    let mut second = scene.join("");
    scene.join_with(dynamic(&first.member_id), 3, &["sticky", "range"]);
    assert_eq!(second.try_recv().unwrap().protocol.unwrap(), "range");
}

#[test]
fn a_static_members_new_process_takes_its_place_without_a_rebalance() {
    let (mut scene, named) =
        (Scene::new(), |id: &str| Identity { instance: Some("host".into()), ..dynamic(id) });
    let old = scene.join_with(named(""), 9, &["range"]).try_recv().unwrap();
    scene.sync(&old);
    let new = scene.join_with(named(""), 9, &["range"]).try_recv().unwrap();
    assert_eq!((new.generation, new.skips_assignment), (old.generation, true));
    assert_eq!(scene.sync(&new).try_recv().unwrap().unwrap().2, old.member_id);
    assert_eq!(scene.group.heartbeat(&named(&old.member_id), 1, scene.now), Err(Code::FencedInstanceId));
}

#[test]
fn members_that_start_together_share_the_first_generation() {
    let (delay, mut waiting) = (Duration::from_secs(3), Vec::new());
    let mut scene = Scene { delay, ..Scene::new() };
    for _ in 0..3 {
        scene.pass(delay * 2 / 3);
        waiting.push(scene.join(""));
    }
    assert_eq!(scene.group.next_deadline(), Some(scene.now + delay));
    scene.pass(delay);
    assert!(waiting.iter_mut().all(|joined| joined.try_recv().unwrap().generation == 1));
}

#[test]
fn a_saved_group_goes_on_in_its_generation() {
    let (mut scene, leader, follower) = Scene::pair();
    assert!(!scene.group.is_unsaved);
    scene.sync(&leader);
    assert!(scene.group.is_unsaved);
    scene.now += 100 * SESSION;
    scene.group = Group::decode(scene.group.encode(), scene.now).unwrap();
    assert_eq!((scene.pass(SESSION / 2), scene.heartbeat(&leader)), (0, Ok(())));
    assert_eq!(scene.sync(&follower).try_recv().unwrap().unwrap().2, follower.member_id);
    assert_eq!(scene.pass(SESSION), 2);
    assert!(scene.group.is_unsaved && scene.group.encode().is_empty());
}
