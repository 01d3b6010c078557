//! The way in which a core commits at present.
//!
//! On a quiet machine, polling the ring is quickest. Other work can make it many times slower, so a
//! core measures the ways now and then, and takes the first that is not clearly beaten.

use std::time::Duration;

/// In order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    /// The core stays awake. That loses when something else wants its CPU.
    Polling,
    Sleeping,
    /// Writes are system calls on helper threads. A ring's are finished by a kernel thread on the
    /// CPU that takes the disk's interrupts, and a busy thread there can hold each up for a tick.
    Calling,
}

const COMMITS_PER_TRIAL: u32 = 16;
/// Trials between surveys. The pause doubles for as long as they change nothing.
const SHORTEST_PAUSE: u32 = 4;
const LONGEST_PAUSE: u32 = 256;
/// No scheduler's tick is shorter, so while all commits are quicker, calling cannot win.
const HELD_UP: Duration = Duration::from_micros(700);

// A score is the mean logarithm of commit times, which one slow commit moves little. These are
// differences of scores.
/// A factor of 1.3 for each step of preference: less is noise.
const HANDICAP: f32 = 0.25;
/// A factor of 2.
const SLOWER: f32 = 0.7;
/// A factor of 4.
const FAR_SLOWER: f32 = 1.4;

pub(super) struct Choice {
    ways: Vec<Way>,
    chosen: Way,
    /// Each way's latest score, if it counts.
    scores: [f32; 3],
    /// The ways that a survey has yet to try, last first.
    survey: Vec<Way>,
    trial: Trial,
    trials_left: u32,
    pause: u32,
}

#[derive(Default)]
struct Trial {
    sum: f32,
    commits: u32,
    far_slower: u32,
    was_held_up: bool,
}

impl Choice {
    pub fn new(may_poll: bool, may_call: bool) -> Self {
        let ways = [may_poll.then_some(Way::Polling), Some(Way::Sleeping), may_call.then_some(Way::Calling)];
        let ways: Vec<_> = ways.into_iter().flatten().collect();
        let (scores, survey, trial) = ([f32::INFINITY; 3], Vec::new(), Trial::default());
        Self { chosen: ways[0], ways, scores, survey, trial, trials_left: 1, pause: SHORTEST_PAUSE }
    }

    pub fn way(&self) -> Way {
        self.survey.last().copied().unwrap_or(self.chosen)
    }

    /// Notes a commit that was started in `way`.
    pub fn note(&mut self, way: Way, commit: Duration) {
        if way != self.way() {
            return;
        }
        let time = (commit.as_nanos().max(1) as f32).ln();
        let best = self.scores.into_iter().fold(f32::INFINITY, f32::min);
        let is_far_slower = time > best + FAR_SLOWER;
        self.trial.sum += time;
        self.trial.commits += 1;
        self.trial.far_slower += u32::from(is_far_slower);
        self.trial.was_held_up |= commit >= HELD_UP;
        if is_far_slower && !self.survey.is_empty() {
            // A way that does harm is tried for one commit only.
            self.end_trial(time);
        } else if self.trial.commits == COMMITS_PER_TRIAL || self.trial.far_slower == 3 {
            self.end_trial(self.trial.sum / self.trial.commits as f32);
        }
    }

    fn end_trial(&mut self, score: f32) {
        let trial = std::mem::take(&mut self.trial);
        let Some(tried) = self.survey.pop() else {
            let has_slowed = score > self.scores[self.chosen as usize] + SLOWER;
            self.scores = [f32::INFINITY; 3];
            self.scores[self.chosen as usize] = score;
            self.trials_left = self.trials_left.saturating_sub(1);
            if has_slowed || self.trials_left == 0 {
                // The chosen way has a second turn at the end, in case the disk alone was slow.
                let is_rival =
                    |way: &&Way| **way != self.chosen && (**way != Way::Calling || trial.was_held_up);
                self.survey =
                    [&self.chosen].into_iter().chain(self.ways.iter().filter(is_rival)).copied().collect();
            }
            return;
        };
        self.scores[tried as usize] = self.scores[tried as usize].min(score);
        if self.survey.is_empty() {
            self.choose();
        }
    }

    fn choose(&mut self) {
        let rank = |way: Way| self.scores[way as usize] + HANDICAP * f32::from(way as u8);
        let best =
            self.ways.iter().fold(self.chosen, |best, &way| if rank(way) < rank(best) { way } else { best });
        self.pause = if best == self.chosen { LONGEST_PAUSE.min(2 * self.pause) } else { SHORTEST_PAUSE };
        (self.chosen, self.trials_left) = (best, self.pause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 20,000 commits go each way, if those take so many microseconds.
    fn shares(choice: &mut Choice, microseconds: impl Fn(u32, Way) -> u64) -> [u32; 3] {
        let mut shares = [0; 3];
        for number in 0..20_000 {
            let way = choice.way();
            choice.note(way, Duration::from_micros(microseconds(number, way)));
            shares[way as usize] += 1;
        }
        shares
    }

    #[test]
    fn it_follows_the_machine_and_leaves_a_harmful_way_at_once() {
        let mut choice = Choice::new(true, true);
        for (times, best) in [
            ([4000, 4000, 180], Way::Calling),
            ([130, 150, 180], Way::Polling),
            ([4000, 150, 180], Way::Sleeping),
            ([4000, 4000, 180], Way::Calling),
            ([170, 150, 140], Way::Polling),
            ([300, 150, 180], Way::Sleeping),
        ] {
            let shares = shares(&mut choice, |_, way| times[way as usize]);
            assert!(shares[best as usize] > 15_000, "{times:?}: {shares:?}");
            let harmed: u32 = (0..3).filter(|&way| times[way] == 4000).map(|way| shares[way]).sum();
            assert!(harmed < 60, "{times:?}: {shares:?}");
        }
    }

    #[test]
    fn a_disk_that_stalls_now_and_then_changes_nothing() {
        let time = |number, way: Way| if number % 1000 < 3 { 9000 } else { [130, 150, 180][way as usize] };
        let shares = shares(&mut Choice::new(true, true), time);
        assert!(shares[Way::Polling as usize] > 19_000, "{shares:?}");
    }

    #[test]
    fn only_permitted_ways_are_tried_and_calling_only_after_a_hold_up() {
        assert_eq!(shares(&mut Choice::new(false, false), |_, _| 4000), [0, 20_000, 0]);
        assert_eq!(shares(&mut Choice::new(true, true), |_, _| 130)[Way::Calling as usize], 0);
    }
}
