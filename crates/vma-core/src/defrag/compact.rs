//! `compact`: one bounded step towards tight memory, with no wait.

use std::collections::HashMap;
use std::time::Duration;

use ash::vk::MemoryHeapFlags;
use smallvec::SmallVec;

use crate::allocator::{Allocator, CompactionState, Emptying, HeapFigures, Shared};
use crate::error::Result;
use crate::handles::{AllocationId, PoolId, ResourceId};
use crate::metadata::Algorithm;
use crate::policy::compaction::{
    Allowance, DEFAULT_STEP, Goal, is_idle, is_too_far_ahead, is_wasteful,
};
use crate::pool::Role;
use crate::relocate::{CompactionStep, LiveMoves};
use crate::setters::setters;
use crate::transfer::{Batch, Mode};

/// The options of [`Allocator::compact`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct CompactOptions {
    /// The most bytes to move; 16 MiB by default. A larger resource moves alone, and later calls
    /// make up for it.
    pub max_bytes: u64,
}

impl Default for CompactOptions {
    fn default() -> Self {
        Self { max_bytes: DEFAULT_STEP }
    }
}

impl CompactOptions {
    setters! { max_bytes: u64 }
}

/// What one call of [`Allocator::compact`] has done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "what has moved has a new handle"]
pub struct Compaction {
    /// The buffers and images that have a new handle, each with its allocation.
    pub moved: Vec<(ResourceId, AllocationId)>,
    /// The bytes of their allocations.
    pub bytes_moved: u64,
    /// Once in an allocator's life: that images which cannot move keep memory from being won, and
    /// the remedy.
    pub warning: Option<String>,
}

type AllFigures = SmallVec<[HeapFigures; 4]>;

impl Shared {
    fn heap_figures(&self) -> AllFigures {
        let mut all: AllFigures =
            self.heaps.rooms(|room, reserved| HeapFigures { room, reserved, live: 0 });
        for (memory_type, bytes, _) in self.pools.usage().filter(|usage| usage.1 > 0) {
            all[self.heaps.heap_of(memory_type)].live += bytes;
        }
        all
    }

    fn is_video_memory(&self, heap: usize) -> bool {
        self.heaps.device.properties().heaps[heap].flags.contains(MemoryHeapFlags::DEVICE_LOCAL)
    }
}

fn total(figures: &[HeapFigures], of: impl Fn(&HeapFigures) -> u64) -> u64 {
    figures.iter().map(of).fold(0, u64::saturating_add)
}

impl Allocator {
    /// Takes one bounded step of three jobs, in this order: brings a heap back within its budget,
    /// gives better memory to what deserves it, and empties blocks that are mostly waste. Call it once
    /// a frame, after the last frame is submitted and before the next is recorded.
    ///
    /// It never waits. Its copies go to the device's queue, and are ordered against that queue alone,
    /// so [pin](Self::set_movable) what another queue or an unsubmitted command buffer uses. What has
    /// moved has a new handle at once; the old handle and memory last until the copy and the frames in
    /// flight are done. A move that fails leaves its resource whole, and only a lost device is an error.
    ///
    /// ```
    /// # use vma_core::{ash::vk, Allocator, AllocatorOptions};
    /// # let device = vma_sim::Simulator::new(vma_sim::Profile::preset("discrete")?)?.open()?;
    /// let allocator = Allocator::new(&device, AllocatorOptions::default().frames_in_use(2))?;
    /// for frame in 0..3 {
    ///     allocator.set_frame_index(frame);
    ///     for (resource, _) in allocator.compact(&Default::default())?.moved {
    ///         println!("renew the views of {resource:?}");
    ///     }
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compact(&self, options: &CompactOptions) -> Result<Compaction> {
        let (shared, state) = (&*self.0, &mut *self.0.compaction.lock());
        self.check_open()?;
        if state.calls == 0 {
            Batch::new(self, Mode::Queued)
                .check_queue(|| "compaction copies on the device".into())?;
            state.heaps.resize_with(self.device().properties().heaps.len(), Default::default);
        }
        if let Some(&last) = state.submissions.back() {
            shared.in_flight().complete_through(last, Some(Duration::ZERO));
            state.submissions.retain(|&serial| serial > shared.retirements.completed());
        }
        if is_too_far_ahead(state.submissions.len(), shared.options.frames_in_use) {
            return Ok(Compaction::default());
        }
        state.calls += 1;
        let allowance = Allowance::new(options.max_bytes, state.debt);
        state.debt = allowance.debt();
        let (figures, changes) = (shared.heap_figures(), shared.pools.context.clock.changes());
        shared.pools.context.clock.note_compaction(total(&figures, |it| it.live));
        let has_work = |heap: usize| {
            figures[heap].excess() > 0
                || shared.is_video_memory(heap)
                    && state.heaps[heap].has_work(&figures[heap], changes, state.calls)
        };
        let is_at_rest =
            !is_wasteful(total(&figures, |it| it.reserved), total(&figures, |it| it.live))
                && !(0..figures.len()).any(has_work)
                && state.pools.values().all(|it| it.closed.is_empty());
        let mut done = Compaction::default();
        if !is_at_rest && let Err(error) = self.take_step(state, allowance, &mut done) {
            self.check_open().map(|()| self.start_over(state))?;
            if error.is_device_lost() {
                return Err(error);
            }
        }
        // Not beside moves, which a caller who makes warnings errors would never hear of.
        if let Some(image) = state.blocking_image.as_ref().filter(|_| done.moved.is_empty())
            && !std::mem::replace(&mut state.has_advised, true)
        {
            done.warning = Some(format!(
                "compact cannot move images such as the one in {image}, and they keep memory from being \
                 won; create them with movable=True, and keep their layout set"
            ));
        }
        Ok(done)
    }

    /// Moves that were given up have left their blocks closed, with nothing to empty them.
    fn start_over(&self, state: &mut CompactionState) {
        for (&id, emptying) in &mut state.pools {
            if let Ok(mut pool) = self.0.pools.pool(id) {
                emptying.abandon(&mut pool);
            }
        }
        state
            .heaps
            .iter_mut()
            .for_each(|balance| (balance.queue, balance.decided) = Default::default());
    }

    fn take_step(
        &self,
        state: &mut CompactionState,
        allowance: Allowance,
        done: &mut Compaction,
    ) -> Result<()> {
        let waits_for_frames =
            self.0.pools.context.clock.has_frames() || self.0.options.frames_in_use > 0;
        let live = LiveMoves::new(self, waits_for_frames)?;
        let mut step = CompactionStep { live, allowance, call: state.calls, blocking_image: None };
        let in_use = self.0.in_use.share();
        step.choose_moves(state)?;
        state.blocking_image = state.blocking_image.take().or(step.blocking_image.take());
        if step.live.moves.is_empty() {
            return Ok(());
        }
        let mut vacated = Vec::new();
        let mut batch = Batch::new(self, Mode::Queued);
        let serial = batch.step_with(in_use, |batch| {
            step.live.submit(batch, |pool, slot, left| {
                let owner =
                    pool.owner(slot).map(|owner| pool.resource::<ash::vk::Buffer>(owner.key));
                done.moved.extend(owner.map(|owner| (owner.id, owner.allocation.id)));
                done.bytes_moved += pool.metadata.size_of(slot);
                vacated.push(left);
            })
        })?;
        state.submissions.push_back(serial);
        state.debt = step.allowance.debt();
        vacated.reverse();
        vacated.dedup_by_key(|id| id.pool);
        for id in vacated.into_iter().rev() {
            state.heaps[self.0.heaps.heap_of(self.0.pools.pool(id.pool)?.memory_type())]
                .last_vacated = Some(id);
        }
        Ok(())
    }
}

impl CompactionStep<'_> {
    fn choose_moves(&mut self, state: &mut CompactionState) -> Result<()> {
        let shared = &*self.live.allocator.0;
        let figures = shared.heap_figures();
        let (reserved, live) = (total(&figures, |it| it.reserved), total(&figures, |it| it.live));
        let is_short = Vec::from_iter(
            state.heaps.iter().zip(&figures).map(|(it, now)| it.is_short_of_room(now)),
        );
        // The heaps that are short of room first.
        for is_urgent in [true, false] {
            for heap in (0..figures.len()).filter(|&heap| is_short[heap] == is_urgent) {
                let goal = Goal {
                    live,
                    is_urgent,
                    may_grow: !is_urgent,
                    headroom: shared.heaps.headroom(),
                    waited: 0,
                };
                self.work_on_heap(state, heap, goal, is_wasteful(reserved, live))?;
            }
        }
        Ok(())
    }

    fn work_on_heap(
        &mut self,
        state: &mut CompactionState,
        heap: usize,
        goal: Goal,
        is_wasteful: bool,
    ) -> Result<()> {
        let (shared, balance) = (&*self.live.allocator.0, &mut state.heaps[heap]);
        // The slot of what has changed pool outlasts its range.
        let is_there = |id: &AllocationId| {
            shared.pools.pool(id.pool).is_ok_and(|pool| pool.has(*id) && !pool.is_lost(id.slot))
        };
        balance.last_vacated = balance.last_vacated.filter(is_there);
        let is_settled = balance.last_vacated.is_none() && balance.queue.is_empty();
        let mut is_emptying = false;
        if goal.is_urgent {
            is_emptying = self.work_on_pools(&mut state.pools, heap, goal, is_settled)?;
        }
        let (figures, changes) =
            (shared.heap_figures()[heap], shared.pools.context.clock.changes());
        let has_work =
            shared.is_video_memory(heap) && balance.has_work(&figures, changes, self.call);
        if has_work && is_settled && !is_emptying {
            self.decide(balance, heap, figures);
        }
        self.cross(balance, heap)?;
        if !goal.is_urgent {
            self.work_on_pools(
                &mut state.pools,
                heap,
                goal,
                is_wasteful && balance.queue.is_empty(),
            )?;
        }
        Ok(())
    }

    /// Goes on emptying the blocks of a heap's pools. Says whether any has moves left or under way.
    fn work_on_pools(
        &mut self,
        pools: &mut HashMap<PoolId, Emptying>,
        heap: usize,
        goal: Goal,
        may_begin: bool,
    ) -> Result<bool> {
        let (shared, moves) = (&*self.live.allocator.0, self.live.moves.len());
        let mut has_moves = false;
        for mut pool in shared.pools.on_heap(heap).filter(|pool| pool.role != Role::Staging) {
            if pool.blocks.is_empty() {
                pools.remove(&pool.id);
                continue;
            }
            let emptying = pools.entry(pool.id).or_default();
            emptying.review(&mut pool, self.call, goal.live);
            let goal = Goal {
                may_grow: goal.may_grow && pool.may_replace_blocks(),
                waited: emptying.waited,
                ..goal
            };

            if may_begin {
                if goal.is_urgent {
                    pool.release_surplus()
                } else {
                    pool.release_idle_blocks(|size, frames| is_idle(size, frames, goal.live))
                }
                if !emptying.has_moves() && pool.metadata.algorithm() == Algorithm::Tlsf {
                    self.choose_blocks(emptying, &mut pool, goal);
                }
            }
            if emptying.has_moves() {
                self.empty_blocks(emptying, pool, goal)?;
                if !emptying.has_moves() {
                    emptying.waited = 0;
                }
            }
            has_moves |= emptying.has_moves();
        }
        Ok(has_moves || self.live.moves.len() > moves)
    }
}
