//! Whether polling pays at present.
//!
//! On a quiet machine it saves a wake-up. Where CPUs are shared, as on a busy hypervisor, it takes
//! time from whatever carries out the write, and can double a commit. So a core measures both ways
//! and mostly uses the quicker.

use std::time::Duration;

const COMMITS_PER_TRIAL: u32 = 16;
/// One trial in so many goes to the way that was slower.
const TRIALS_PER_RETRY: u32 = 24;

#[derive(Clone, Copy)]
pub(super) struct Choice {
    is_polling: bool,
    /// The mean logarithm of a commit's time, sleeping and polling. One slow commit moves it little.
    scores: [f32; 2],
    sum: f32,
    commits: u32,
    trials: u32,
}

impl Choice {
    /// It polls first, and then tries sleeping.
    pub const NEW: Self = Self { is_polling: true, scores: [f32::MIN; 2], sum: 0.0, commits: 0, trials: 0 };

    pub fn is_polling(&self) -> bool {
        self.is_polling
    }

    pub fn note(&mut self, commit: Duration) {
        self.sum += (commit.as_nanos().max(1) as f32).ln();
        self.commits += 1;
        if self.commits < COMMITS_PER_TRIAL {
            return;
        }
        self.scores[usize::from(self.is_polling)] = self.sum / self.commits as f32;
        (self.sum, self.commits, self.trials) = (0.0, 0, (self.trials + 1) % TRIALS_PER_RETRY);
        self.is_polling = (self.scores[1] <= self.scores[0]) != (self.trials == 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_whichever_way_is_quicker() {
        let mut choice = Choice::NEW;
        for (polling_us, is_quicker) in [(140, true), (900, false), (140, true)] {
            let mut commit = || {
                let is_polling = choice.is_polling();
                choice.note(Duration::from_micros(if is_polling { polling_us } else { 160 }));
                is_polling
            };
            assert!((0..10_000).filter(|_| commit() == is_quicker).count() > 9000);
        }
    }
}
