//! Truncating, purging, setting the low-water mark and configuring. Each starts with nothing staged.

use super::Owner;
use super::request::{Purge, Setting};
use crate::channel::Reply;
use crate::error::{Error, Result};
use crate::format::waltz::control::Slot;
use crate::format::waltz::inventory::History;
use crate::format::waltz::side::SideState;
use crate::ids::TransactionId;
use crate::log::control::rules::{Caller, Intent, Saved};

impl Owner {
    /// Removes the records from `from` on, and returns the next id.
    pub(super) async fn truncate(&mut self, from: u64) -> Result<TransactionId> {
        let (first_id, end) = (self.chain.first_id(), self.chain.durable_end());
        if from < first_id {
            return Err(Error::Purged { id: TransactionId(from), first: TransactionId(first_id) });
        }
        if from < end {
            self.finish_replay().await?;
            let place = self.chain.find_cut(from).await?;
            let prepared = async {
                self.chain.quiesce().await?;
                self.control.before_change_at(from).await?;
                self.control.before_truncation(from).await
            };
            let prepared = prepared.await;
            self.check_write(prepared).await?;
            self.reads.note_truncation(from);
            let result = async {
                self.chain.cut(from, place).await?;
                self.chain.recover(self.control.saved(), None).await?;
                self.note_end().await
            };
            let result = result.await.map_err(Error::into_stopped);
            if result.is_err() {
                self.chain.hide_from(from);
            }
            self.wake_followers(None);
            self.check_write(result).await?;
        }
        Ok(TransactionId(self.chain.durable_end()))
    }

    /// Answers once the files are gone. Appends go on meanwhile.
    pub(super) async fn purge(&mut self, purge: Purge, reply: Reply<TransactionId>) {
        let first_id = match self.purge_point(purge).await {
            Ok(first_id) => first_id.max(self.chain.first_id()),
            Err(error) => return reply.send(Err(error)),
        };
        if matches!(purge, Purge::Keep(..))
            && let Err(error) = self.seal_before(first_id).await
        {
            return reply.send(Err(error));
        }
        let saving = async {
            if first_id > self.chain.durable_end() {
                self.chain.damage.clone().map_or(Ok(()), Err)?;
                self.finish_replay().await?;
                self.chain.quiesce().await?;
                // Every segment is about to go.
                self.control.set_end(None).await?;
            }
            self.control.set_first_id(first_id, self.chain.durable_end()).await
        };
        let saved = saving.await;
        if let Err(error) = self.check_write(saved).await {
            return reply.send(Err(error));
        }
        let removal = self.chain.purge(first_id);
        self.chain
            .background
            .spawn_after_others(async move { reply.send(removal.await.map(|()| TransactionId(first_id))) });
        self.wake_followers(None);
    }

    async fn purge_point(&self, purge: Purge) -> Result<u64> {
        let segments = self.chain.segments();
        let sealed = segments.split_last().map_or(segments, |(_, sealed)| sealed).iter();
        let last_purged = match purge {
            Purge::Before(id) => return Ok(id.0.min(self.chain.durable_end())),
            Purge::SkipTo(id) => return Ok(id.0),
            Purge::Keep(id, limits) => {
                return Ok(self.first_id_within(limits, true).await?.max(id.0).min(self.chain.durable_end()));
            }
            Purge::ToSize(limit_bytes) => {
                let mut size_bytes: u64 = segments.iter().map(|segment| segment.end_offset.get()).sum();
                let is_over = |size: u64| {
                    size_bytes -= size;
                    size_bytes + size > limit_bytes
                };
                let count = sealed
                    .map(|segment| segment.end_offset.get())
                    .map(is_over)
                    .take_while(|&over| over)
                    .count();
                segments[..count].last()
            }
            Purge::OlderThan(age) => {
                let now = self.chain.files.disk.now();
                sealed
                    .take_while(|segment| {
                        now.duration_since(segment.modified.get()).is_ok_and(|idle| idle >= age)
                    })
                    .last()
            }
        };
        Ok(last_purged.map_or(0, |segment| segment.end_id.get()))
    }

    pub(super) async fn set_low_water_mark(
        &mut self,
        caller: Caller,
        mark: Option<TransactionId>,
    ) -> Result<()> {
        self.chain.damage.clone().map_or(Ok(()), Err)?;
        self.finish_replay().await?;
        let result = async {
            // Waltz trusts the segment and its index up to the local mark.
            self.chain.end_loan().await?;
            self.chain.checkpoint().await?;
            self.control
                .set_low_water_mark(caller, mark, TransactionId(self.chain.durable_end()).previous())
                .await
        };
        let result = result.await;
        self.check_write(result).await
    }

    pub(super) async fn configure(&mut self, setting: Setting) -> Result<()> {
        self.check_running()?;
        if !matches!(setting, Setting::Assign | Setting::Unassign { .. }) {
            self.check(Caller::Owner, Intent::Ask)?;
        }
        let (slot, side) = (self.control.slot(), self.control.side());
        if matches!(setting, Setting::Assign) && slot.is_assigned() {
            return Ok(());
        }
        // A journal's entries can be replayed only under the flags that they were written with.
        self.finish_replay().await?;
        self.recall().await?;
        let result = match setting {
            Setting::Assign => self.assign().await,
            Setting::Unassign { delete } => self.unassign(delete).await,
            Setting::Copy(saved) => self.copy_settings(&saved).await,
            Setting::Available(on) => self.control.set_slot(slot.with_available(on)).await,
            Setting::Readable(on) => self.control.set_side(SideState { unreadable: !on, ..side }).await,
            Setting::Writable(on) => self.control.set_side(SideState { unwritable: !on, ..side }).await,
        };
        self.wake_followers(None);
        self.check_write(result).await
    }

    async fn copy_settings(&mut self, saved: &Saved) -> Result<()> {
        self.chain.quiesce().await?;
        let end =
            if self.chain.damage.is_none() { self.chain.end() } else { self.control.saved().expected_end() };
        // If a truncation was in progress in the source, the copy records it as not yet begun.
        let history = saved.inventory.history;
        self.control.set_inventory(end, History { steps: history.steps & !1, ..history }).await?;
        let cut_below_mark =
            saved.side.cut_below_mark || saved.durable_mark() >= Some(self.chain.durable_end());
        // Between the two writes neither the old mark nor the new one may count as proof.
        let side = SideState { cut_below_mark: true, ..saved.side.with_purge_of(self.control.side()) };
        self.control.set_side(side).await?;
        self.control.set_slot(Slot { sequence: self.control.slot().sequence, ..saved.slots.current }).await?;
        if !self.control.slot().is_assigned() {
            self.chain.forget();
        }
        self.control.set_side(SideState { cut_below_mark, ..side }).await
    }

    async fn assign(&mut self) -> Result<()> {
        let result = async {
            // Finishes an unassignment that a crash cut short.
            self.control.reset_side().await?;
            self.control.drop_stale_purge_point(&self.chain.files.folder, None).await?;
            self.chain.recover(self.control.saved(), None).await?;
            self.control.set_slot(self.control.slot().assigned()).await
        };
        let result = result.await;
        // A failure can come after the slot was written. The partition then serves reads, and needs its records.
        if !self.control.slot().is_assigned() {
            self.chain.forget();
        }
        result
    }

    async fn unassign(&mut self, delete: bool) -> Result<()> {
        self.chain.quiesce().await?;
        if delete {
            self.control.before_truncation(0).await?;
        } else {
            self.note_end().await?;
        }
        let reset = self.control.reset().await;
        if !self.control.slot().is_assigned() {
            self.chain.forget();
        }
        reset?;
        if delete {
            self.reads.note_truncation(0);
            self.chain.remove_all(self.control.saved()).await.map_err(Error::into_stopped)?;
            self.control.set_side(SideState::default()).await?;
            self.control.set_end(None).await?;
        }
        Ok(())
    }
}
