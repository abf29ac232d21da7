//! Submitted batches that have not finished, in the order of the queue.
//!
//! A batch finishes once those before it have, its timeline values are reached, and either `latency`
//! frames have ended or the host blocks on it. Only then does it signal. With no latency its effects
//! were applied at submission, and only that news waits.

use std::collections::VecDeque;
use std::mem::take;
use std::ops::Range;

use ash::prelude::VkResult;
use ash::vk;

use super::effects::{Effect, Memories};
use super::execution::Bound;
use super::timelines::Point;
use crate::driver::{Call, State};
use crate::resources::ResourceId;

/// The part of a batch that a latency holds back.
#[derive(Default)]
pub struct HeldWork {
    frame: u64,
    pub effects: Vec<Effect>,
    /// The resources that it names, but for temporary buffers, which lie over others on purpose.
    pub resources: Vec<Bound>,
}

impl HeldWork {
    fn run(self, call: &Call, memories: &mut Memories) {
        // The submission has long returned, so there is no call left to fail.
        let outcome = self.effects.iter().try_for_each(|effect| effect.apply(memories));
        check!(call, outcome.is_ok(), "held work was lost: the host cannot back its memory");
    }
}

#[derive(Default)]
pub struct Batch {
    pub serial: u64,
    pub waits: Vec<Point>,
    pub signals: Vec<Point>,
    pub held: Option<HeldWork>,
}

#[derive(Default)]
pub struct Backlog {
    batches: VecDeque<Batch>,
    frame: u64,
    pub latency: u32,
    pub stalls: u64,
}

impl Backlog {
    pub fn is_unfinished(&self, serial: u64) -> bool {
        self.batches.front().is_some_and(|first| first.serial <= serial)
    }

    /// Where a new batch leaves its effects, unless they are to be applied at once.
    pub fn hold(&self) -> Option<HeldWork> {
        (self.latency > 0).then(|| HeldWork { frame: self.frame, ..HeldWork::default() })
    }
}

impl State {
    pub fn enqueue(&mut self, call: &Call, batch: Batch) {
        self.backlog.batches.push_back(batch);
        self.finish_due(call);
    }

    /// Finishes the oldest batch, unless it waits for a semaphore.
    fn finish_oldest(&mut self, call: &Call) -> bool {
        let is_ready = |first: &Batch| first.waits.iter().all(|&at| self.timelines.has_reached(at));
        let is_ready = self.backlog.batches.front().is_some_and(is_ready);
        let Some(first) = is_ready.then(|| self.backlog.batches.pop_front()).flatten() else {
            return false;
        };
        if let Some(work) = first.held {
            work.run(call, &mut self.memories);
        }
        first.signals.iter().for_each(|&point| self.timelines.reach(point, first.serial));
        true
    }

    pub fn finish_due(&mut self, call: &Call) {
        let Backlog { frame, latency, .. } = self.backlog;
        let is_due = |first: &Batch| {
            first.held.as_ref().is_none_or(|work| frame - work.frame >= latency.into())
        };
        while self.backlog.batches.front().is_some_and(is_due) && self.finish_oldest(call) {}
    }

    pub fn end_frame(&mut self, call: &Call) {
        self.backlog.frame += 1;
        self.finish_due(call);
    }

    pub fn set_latency(&mut self, call: &Call, frames: u32) {
        self.backlog.latency = frames;
        if frames == 0 { self.run_all_held(call) } else { self.finish_due(call) }
    }

    /// Runs even what waits for a semaphore, whose news then still waits.
    fn run_all_held(&mut self, call: &Call) {
        for work in self.backlog.batches.iter_mut().filter_map(|batch| take(&mut batch.held)) {
            work.run(call, &mut self.memories);
        }
        self.finish_due(call);
    }

    pub fn wait_idle(&mut self, call: &Call) {
        self.backlog.stalls += u64::from(!self.backlog.batches.is_empty());
        self.run_all_held(call);
        self.hazards.finish(u64::MAX);
    }

    /// A wait on the host, which runs no more than it must. With no timeout it is only a poll.
    /// It times out at once where a real driver would block for good.
    pub fn wait_until(
        &mut self,
        call: &Call,
        timeout: u64,
        is_over: impl Fn(&mut Self) -> VkResult<bool>,
    ) -> VkResult<()> {
        if is_over(self)? {
            return Ok(());
        }
        self.backlog.stalls += u64::from(timeout > 0 && !self.backlog.batches.is_empty());
        while timeout > 0 && self.finish_oldest(call) {
            if is_over(self)? {
                return Ok(());
            }
        }
        Err(vk::Result::TIMEOUT)
    }

    /// A range that was declared vacated has no claim on it, but held work may still reach it.
    pub fn check_unused(
        &self,
        call: &Call,
        id: ResourceId,
        memory: vk::DeviceMemory,
        range: Range<u64>,
    ) {
        // With no latency nothing is held, however many batches wait for a semaphore.
        if self.backlog.latency == 0 {
            return;
        }
        let held = self.backlog.batches.iter().filter_map(|batch| batch.held.as_ref());
        let user = held.flat_map(|work| &work.resources).find(|other| {
            other.memory == memory
                && other.offset < range.end
                && range.start < other.offset + other.size
                && self.resources.contains_key(&other.id)
        });
        if let Some(Bound { id: other, .. }) = user {
            call.violate(format_args!(
                "{id:?} at {range:?} is bound over {other:?}, which held work still uses"
            ));
        }
    }
}
