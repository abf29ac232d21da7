//! A batch's life: gathering commands, submitting them, and ending.

use std::collections::{BTreeMap, HashMap};
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ash::vk::{self, Handle as _};

use super::command::{Command, PinnedImage};
use super::sequence::{Runs, Sequence};
use super::ticket::Ticket;
use crate::allocator::Allocator;
use crate::device::{CommandSet, Families, Group, Transition, can_enter};
use crate::error::{Error, Result, require, state};
use crate::handles::Object;
use crate::lock::InUseShare;
use crate::mapping::PinGuard;
use crate::metadata::Slot;
use crate::pool::{MapReason, Pin, Pool};
use crate::retire::PinnedRange;
use crate::submission::{
    CHUNK, Chunk, Demand, Direction, Layouts, Piece, Progress, STAGING_BOUND, Submission, Waiters,
};

/// A call by itself submits each chunk as it is full, and runs this far ahead of the device.
const AHEAD: u64 = 2 * CHUNK;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// One call's own. That call holds `Shared::in_use`, and completes every submission unless it is stopped.
    Single,
    /// For the device's queue.
    Queued,
    /// The same, once the caller has its command buffer and may record between any two calls.
    Exposed,
    /// For the caller's command buffer.
    Recorded(vk::CommandBuffer),
}

/// What the present call holds, where it holds nothing else.
#[derive(Debug, Default)]
pub(super) struct Holds {
    /// False where the caller has locks or marks of its own.
    pub may_stop: bool,
    /// Whether they have ever been let go of. Other threads may then need the batch's submissions.
    pub were_released: bool,
    /// A read's or a write's turn at an allocation.
    pub turn: Option<PinGuard>,
    pub in_use: Option<InUseShare>,
}

/// Many transfers in one submission, which take effect in the order of the calls.
///
/// Data is copied as each call is made, and the device makes every copy from there, whatever the
/// memory. What a batch names is neither moved nor evicted until the batch is over. If it is freed
/// meanwhile, its id ends at once and its memory afterwards.
///
/// A batch that has staged 32 MiB, or finds no more memory, submits what it has and goes on, unless
/// its [command buffer](Self::command_buffer) has been taken: that would lose the bound state.
///
/// Dropping a batch [cancels](Self::cancel) it, unless it records into the caller's command buffer:
/// that may yet run, so what the batch holds then stays until the allocator is closed.
#[derive(Debug)]
#[must_use = "nothing is transferred until `submit` or `finish` is called"]
pub struct Batch {
    pub(super) allocator: Allocator,
    pub(super) mode: Mode,
    /// The family of the device's queue. Empty if there is none, or the command buffer is not ours.
    pub(super) family: Families,
    /// Those that have not been recorded yet.
    pub(super) commands: Vec<Command>,
    /// The next submission, and the pins that go with it.
    pub(super) next: Submission,
    pub(super) pins: Vec<PinnedRange>,
    /// The present call's pins. They join the last submission that the call reaches.
    pub(super) call_pins: Vec<PinnedRange>,
    /// The pins that last until the batch, and all that was submitted before its end, is over.
    pub(super) last_pins: Vec<PinnedRange>,
    /// The images to which it gives a layout, each with the number of the first call that does.
    pub(super) laid_out: HashMap<vk::Image, u64>,
    pub(super) calls: u64,
    /// The images of the commands that are recorded and not yet submitted.
    recorded_images: BTreeMap<vk::Image, PinnedImage>,
    submissions: u64,
    pub(super) progress: Arc<Progress>,
    pub(super) holds: Holds,
    /// The bytes of plain uploads so far.
    pub(super) uploaded: u64,
}

impl Allocator {
    /// Starts a batch of transfers for the device's queue.
    pub fn transfers(&self) -> Result<Batch> {
        self.check_open()?;
        let mut batch = Batch::new(self, Mode::Queued);
        batch.holds.may_stop = true;
        batch.check_queue(|| "a batch is copied by the device".into())?;
        self.0.in_flight().poll();
        self.0.in_flight().wait(|timeout| self.0.in_flight().throttle(timeout))?;
        Ok(batch)
    }

    /// Starts a batch that records each call into `commands` at once, between barriers. Submit that,
    /// wait for it, then call [`finish`](Batch::finish). All its staging is held until then.
    ///
    /// Images' layouts are tracked as the calls are made, so submit in the order of recording.
    ///
    /// # Safety
    ///
    /// During each call of the batch `commands` must be a command buffer of this device that is
    /// recording, outside a render pass, and of a queue family that can make the transfer. It must
    /// have finished, or never run, by the time the batch is finished or cancelled.
    pub unsafe fn record_transfers(&self, commands: vk::CommandBuffer) -> Result<Batch> {
        require!(!commands.is_null(), "the command buffer is null");
        self.device().check_functions(Group::Transfers)?;
        self.check_open()?;
        let mut batch = Batch::new(self, Mode::Recorded(commands));
        batch.holds.may_stop = true;
        Ok(batch)
    }

    /// Runs a batch of one call.
    pub(crate) fn alone(&self, call: impl FnOnce(&mut Batch) -> Result<()>) -> Result<()> {
        Batch::single(self, self.0.in_use.share()).run(call)
    }
}

impl Batch {
    pub(crate) fn new(allocator: &Allocator, mode: Mode) -> Self {
        Self {
            allocator: allocator.clone(),
            mode,
            family: match mode {
                Mode::Recorded(_) => Families::default(),
                _ => allocator.device().own_family(),
            },
            commands: Vec::new(),
            next: Submission::default(),
            pins: Vec::new(),
            call_pins: Vec::new(),
            last_pins: Vec::new(),
            laid_out: HashMap::new(),
            calls: 0,
            recorded_images: BTreeMap::new(),
            submissions: 0,
            progress: Arc::default(),
            holds: Holds::default(),
            uploaded: 0,
        }
    }

    /// Whether it records into the caller's command buffer.
    #[must_use]
    pub fn is_recorded(&self) -> bool {
        matches!(self.mode, Mode::Recorded(_))
    }

    /// Whether ending it would neither transfer nor give back anything.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.pins.is_empty()
            && self.last_pins.is_empty()
            && self.next.chunks.is_empty()
            && self.next.command_sets.is_empty()
    }

    /// Refuses to go on with no queue that can copy. `why` says what would need one.
    pub(crate) fn check_queue(&self, why: impl Fn() -> String) -> Result<()> {
        match self.allocator.device().queue() {
            _ if self.is_recorded() || !self.family.is_empty() => Ok(()),
            None => {
                Err(state!("{}, and the device has no queue to stage through; give it one", why()))
            }
            Some((_, index)) => Err(state!(
                "{}, and queue family {index} cannot copy; give the device a graphics, compute or \
                 transfer queue",
                why()
            )),
        }
    }

    /// Makes the calls of a batch by itself, and finishes it. No read is delivered afterwards.
    pub(super) fn run(&mut self, calls: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        calls(self).and_then(|()| self.complete()).inspect_err(|error| self.abort(error.clone()))
    }

    /// Makes one call. If it fails the batch is as it was, or cancelled if it submitted meanwhile.
    pub(crate) fn step<R>(&mut self, call: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        if self.mode == Mode::Single {
            return self.step_in_use(call);
        }
        self.step_with(self.allocator.0.in_use.share(), call)
    }

    /// As `step`, for a caller who has had `Shared::in_use` since before the call.
    pub(crate) fn step_with<R>(
        &mut self,
        in_use: InUseShare,
        call: impl FnOnce(&mut Self) -> Result<R>,
    ) -> Result<R> {
        self.holds.in_use = Some(in_use);
        let outcome = self.step_in_use(call);
        self.holds.in_use = None;
        outcome
    }

    fn step_in_use<R>(&mut self, call: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let allocator = self.allocator.clone();
        self.progress.check()?;
        allocator.check_open()?;
        self.calls += 1;
        let (submissions, commands) = (self.submissions, self.commands.len());
        let (chunks, downloads) = (self.next.chunks.len(), self.next.downloads.len());
        let outcome = call(self);
        match &outcome {
            Ok(_) => {
                self.pins.append(&mut self.call_pins);
                match (self.mode, self.next.command_sets.last()) {
                    (Mode::Recorded(commands), _) => self.record_now(commands, Runs::ByCaller),
                    (Mode::Exposed, Some(own)) => self.record_now(own.commands, Runs::Later),
                    _ => {}
                }
            }
            Err(_) if self.submissions == submissions => {
                self.commands.truncate(commands);
                self.next.downloads.truncate(downloads);
                let in_flight = allocator.0.in_flight();
                self.next.chunks.drain(chunks..).for_each(|chunk| in_flight.release_unused(chunk));
                self.laid_out.retain(|_, call| *call < self.calls);
                allocator.0.pools.unpin_all(self.call_pins.drain(..));
            }
            Err(error) => self.abort(error.clone()),
        }
        outcome
    }

    /// Keeps an allocation in place for the present call's commands, which use `range` of it.
    pub(super) fn pin(
        &mut self,
        pool: &mut Pool,
        slot: Slot,
        resource: Option<u32>,
        range: Range<u64>,
    ) -> Result<()> {
        self.call_pins.push(pool.pin_range(slot, resource, Pin::Batch));
        // What the host has not flushed would be missed by a read, and land on top of a write.
        let Some(atoms) = pool.atoms(slot, range).filter(|_| pool.may_be_dirty(slot)) else {
            return Ok(());
        };
        let block = pool.node(slot).block;
        pool.hold_mapping(block, MapReason::Temporary)?;
        let outcome = self.allocator.device().flush(&[atoms]);
        pool.release_mapping(block, MapReason::Temporary);
        outcome
    }

    /// Staging for as much of a demand as one chunk has room for.
    pub(super) fn stage(&mut self, direction: Direction, demand: Demand) -> Result<Piece> {
        let last = self.next.chunks.iter_mut().rfind(|chunk| chunk.direction == direction);
        let is_first = last.is_none();
        if let Some(piece) = last.and_then(|chunk| chunk.take(demand)) {
            return Ok(piece);
        }
        if is_first
            && self.shares_staging()
            && let Some(mut chunk) = self.allocator.0.submissions.remainders.take(direction)
        {
            match chunk.take(demand) {
                Some(piece) => return self.add_chunk(chunk).map(|()| piece),
                None => chunk.give_back(&self.allocator.0.pools),
            }
        }
        let (staged, mut size) = (self.next.staged(), CHUNK);
        match self.mode {
            Mode::Single if staged > 0 => self.submit_and_go_on(AHEAD)?,
            Mode::Queued if staged >= STAGING_BOUND => self.submit_and_go_on(STAGING_BOUND)?,
            // It cannot submit, so it takes fewer and larger memory objects.
            Mode::Exposed | Mode::Recorded(_) if staged >= STAGING_BOUND => size = STAGING_BOUND,
            _ => {}
        }
        let holds_any = !self.next.chunks.is_empty() || self.progress.staged() > 0;
        let may_split = matches!(self.mode, Mode::Single | Mode::Queued);
        let is_short = |chunk: &Result<Chunk>| chunk.as_ref().is_err_and(Error::is_out_of_memory);
        let mut chunk = self.allocator.chunk(direction, size, demand);
        if is_short(&chunk) && holds_any && may_split {
            self.submit_and_go_on(0)?;
            chunk = self.allocator.chunk(direction, size, demand);
        }
        if is_short(&chunk) && self.wait_for_all()? {
            chunk = self.allocator.chunk(direction, size, demand);
        }
        let mut chunk = chunk?;
        let piece = chunk.take(demand);
        self.add_chunk(chunk)?;
        piece.ok_or_else(|| state!("the staging memory is too small"))
    }

    fn add_chunk(&mut self, chunk: Chunk) -> Result<()> {
        let cleaned = chunk.clean(self.allocator.device());
        self.next.chunks.push(chunk);
        cleaned
    }

    /// Only a ticket leaves its staging in flight, and is sure to give it back.
    fn shares_staging(&self) -> bool {
        matches!(self.mode, Mode::Queued | Mode::Exposed)
    }

    pub(super) fn ticket(&self) -> Ticket {
        Ticket { allocator: Arc::downgrade(&self.allocator.0), progress: self.progress.clone() }
    }

    fn begin_command_set(&self) -> Result<CommandSet> {
        self.allocator.0.submissions.command_sets.begin(self.allocator.device())
    }

    /// The command buffer that it records into.
    pub(super) fn target(&mut self) -> Result<vk::CommandBuffer> {
        if let Mode::Recorded(commands) = self.mode {
            return Ok(commands);
        }
        if self.next.command_sets.is_empty() {
            self.next.command_sets.push(self.begin_command_set()?);
        }
        Ok(self.next.command_sets[0].commands)
    }

    /// Tells it from all other open batches.
    fn id(&self) -> usize {
        Arc::as_ptr(&self.progress).addr()
    }

    /// Runs `call` with the layouts locked, if the batch has anything to do with images.
    fn with_layouts<R>(&mut self, call: impl FnOnce(&mut Self, &mut Layouts) -> R) -> R {
        if self.laid_out.is_empty() {
            return call(self, &mut Layouts::default());
        }
        let allocator = self.allocator.clone();
        call(self, &mut allocator.0.submissions.layouts.lock())
    }

    fn record(&mut self, target: vk::CommandBuffer, runs: Runs, layouts: &mut Layouts) {
        let (pools, encoder) = (&self.allocator.0.pools, self.allocator.device().encoder(target));
        Sequence { pools, encoder, runs, layouts, batch: self.id(), paths: BTreeMap::new() }
            .record(&self.commands);
        for command in self.commands.drain(..) {
            if let Command::Image { image, .. } = command {
                self.recorded_images.insert(image.handle, *image);
            }
        }
    }

    fn record_now(&mut self, target: vk::CommandBuffer, runs: Runs) {
        self.with_layouts(|batch, layouts| batch.record(target, runs, layouts));
    }

    /// Keeps or takes back the changes of layout that have been recorded.
    fn end_layouts(&mut self, layouts: &mut Layouts, have_run: bool) {
        for (handle, image) in take(&mut self.recorded_images) {
            image.with_layout(&self.allocator.0.pools, |tracked| {
                *tracked = layouts.end(handle, *tracked, self.id(), have_run);
            });
        }
    }

    /// Puts images in the layouts that the recorded commands count on, which those of another batch
    /// would have given them had it been submitted first.
    fn record_prologue(&mut self, layouts: &mut Layouts) -> Result<()> {
        let transition = |image: &PinnedImage| {
            let tracked = image.with_layout(&self.allocator.0.pools, |tracked| *tracked)?;
            let to = layouts.changes(image.handle, tracked, self.id()).next()?.from;
            let from = layouts.on_queue(image.handle, tracked).unwrap_or(image.initial_layout);
            (from != to && can_enter(to)).then_some(Transition {
                image: image.handle,
                range: image.whole,
                from,
                to,
            })
        };
        let transitions: Vec<_> = self.recorded_images.values().filter_map(transition).collect();
        if !transitions.is_empty() {
            self.next.command_sets.insert(0, self.begin_command_set()?);
            let encoder = self.allocator.device().encoder(self.next.command_sets[0].commands);
            encoder.barrier_to_transfers();
            encoder.transitions(transitions);
        }
        Ok(())
    }

    /// Submits what it has. `is_last` seals it before any other thread can complete that.
    pub(super) fn submit_next(&mut self, is_last: bool) -> Result<()> {
        self.submissions += 1;
        let commands = self.target()?;
        self.next.serial = self.with_layouts(|batch, layouts| {
            batch.record_prologue(layouts)?;
            batch.record(commands, Runs::Next, layouts);
            if batch.mode == Mode::Exposed {
                batch.allocator.device().encoder(commands).barrier_to_all();
            }
            let serial = batch.allocator.device().submit(&batch.next.command_sets);
            batch.end_layouts(layouts, serial.is_ok());
            serial
        })?;
        if is_last && self.shares_staging() {
            let (remainders, device) =
                (&self.allocator.0.submissions.remainders, self.allocator.device());
            for direction in [Direction::Up, Direction::Down] {
                let last = self.next.chunks.iter_mut().rfind(|chunk| chunk.direction == direction);
                last.into_iter().for_each(|chunk| remainders.offer(chunk, device));
            }
        }
        if is_last {
            self.pins.append(&mut self.last_pins);
        }
        let waiters = match self.mode {
            Mode::Single if !self.holds.were_released => Waiters::OwnCall,
            Mode::Exposed => Waiters::All,
            _ => Waiters::Some,
        };
        self.allocator.0.in_flight().add(
            &self.progress,
            take(&mut self.next),
            take(&mut self.pins),
            waiters,
            is_last,
        );
        Ok(())
    }

    /// Submits what it has, and waits until `ahead` bytes of its staging at most are in flight.
    fn submit_and_go_on(&mut self, ahead: u64) -> Result<()> {
        if self.has_commands() {
            self.submit_next(false)?;
        }
        self.wait_for_own(Some(ahead))?;
        if self.mode == Mode::Queued {
            self.wait(|in_flight, timeout| in_flight.throttle(timeout))?;
        }
        self.progress.check().and_then(|()| self.allocator.check_open())
    }

    /// Whether it has anything for the device's queue.
    fn has_commands(&self) -> bool {
        !self.commands.is_empty() || !self.next.command_sets.is_empty()
    }

    /// The command buffer, for commands of the caller's own. They come after the calls made so far
    /// and before the later ones, with a barrier on each side. It is the same until the batch ends.
    pub fn command_buffer(&mut self) -> Result<vk::CommandBuffer> {
        self.step(|batch| match batch.mode {
            Mode::Recorded(commands) => Ok(commands),
            mode => {
                let commands = batch.target()?;
                if mode != Mode::Exposed && batch.commands.is_empty() {
                    batch.allocator.device().encoder(commands).barrier_to_all();
                }
                batch.mode = Mode::Exposed;
                Ok(commands)
            }
        })
    }

    /// As [`Allocator::retire`], until this batch has run or is cancelled, and the batches that were
    /// submitted before are done. No collection is needed.
    pub fn retire(&mut self, object: impl Into<Object>) -> Result<()> {
        self.step(|batch| {
            batch.last_pins.push(batch.allocator.end_under_pin(object.into())?.1);
            Ok(())
        })
    }

    /// Submits the batch, and does not wait for it. Later work on the queue sees its results.
    ///
    /// A batch that records into the caller's command buffer has nothing to submit, and fails.
    pub fn submit(mut self) -> Result<Ticket> {
        if self.is_recorded() {
            return Err(state!(
                "this batch records into your command buffer; submit that, wait, and call finish"
            ));
        }
        self.end().map(|()| self.ticket())
    }

    /// Submits the batch and waits for it. If it records into the caller's command buffer, that must
    /// have finished instead. Either way its reads are delivered, and all that it held is let go.
    pub fn finish(mut self) -> Result<()> {
        self.complete()
    }

    fn complete(&mut self) -> Result<()> {
        self.end()?;
        self.wait_for_own(None)?;
        self.allocator.0.in_flight().poll();
        self.progress.check()
    }

    /// Drops what has not been submitted, and waits for what has. If it records into the caller's
    /// command buffer, that must never be submitted.
    pub fn cancel(mut self) {
        self.abort(state!("the batch was cancelled"));
    }

    fn end(&mut self) -> Result<()> {
        let outcome = self.step(|batch| {
            // What is retired may be in use by the caller's own earlier work on the queue.
            if batch.has_commands() || !(batch.last_pins.is_empty() || batch.is_recorded()) {
                return batch.submit_next(true);
            }
            batch
                .next
                .deliver(batch.allocator.device())
                .unwrap_or_else(|error| batch.progress.fail(error));
            batch.release(true);
            Ok(())
        });
        outcome.inspect_err(|error| self.abort(error.clone()))
    }

    /// Ends with what it has not submitted: the caller's command buffer has run that, or nothing will.
    fn release(&mut self, has_run: bool) {
        self.with_layouts(|batch, layouts| batch.end_layouts(layouts, has_run));
        let in_flight = self.allocator.0.in_flight();
        self.next.chunks.drain(..).for_each(|chunk| in_flight.release_unused(chunk));
        in_flight.release(take(&mut self.next), false);
        in_flight.pools.unpin_all(self.pins.drain(..).chain(self.call_pins.drain(..)));
        in_flight.retirements.add_to_last_submission(in_flight.pools, take(&mut self.last_pins));
        self.progress.seal();
        in_flight.complete(&self.progress, Some(Duration::ZERO), |_| true);
    }

    fn abort(&mut self, why: Error) {
        let is_stopped = why == Error::Interrupted;
        self.progress.fail(if is_stopped { state!("the batch was interrupted") } else { why });
        self.commands.clear();
        // One that is sealed has been stopped before, or is over.
        if is_stopped || self.progress.is_sealed() || self.wait_for_own(None).is_err() {
            self.progress.drop_downloads();
            // What is in flight may name what the present call has pinned.
            self.last_pins.splice(..0, self.call_pins.drain(..));
        }
        self.release(false);
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        // One that has done nothing takes no lock, so it may be dropped under any.
        let is_unused = self.mode == Mode::Single
            && (self.submissions, self.call_pins.len()) == (0, 0)
            && self.is_empty();
        if is_unused || self.progress.is_sealed() {
            return;
        }
        // A destructor is no place to run the caller's code.
        self.holds.may_stop = false;
        if self.is_recorded() {
            (self.next, self.pins, self.last_pins) = Default::default();
            self.with_layouts(|batch, layouts| batch.end_layouts(layouts, true));
        }
        self.abort(state!("the batch was dropped before it had finished"));
    }
}
