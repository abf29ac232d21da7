//! A batch's life: gathering commands, sending them off in parts, and ending.

use std::collections::HashSet;
use std::mem::take;
use std::ops::Range;
use std::sync::Arc;

use ash::vk::{self, Handle as _};
use parking_lot::Mutex;

use super::sequence::{Command, LayoutChange};
use crate::allocator::Allocator;
use crate::device::{CommandSet, Families, Group};
use crate::error::{Error, Result, require, state};
use crate::mapping::MapReason;
use crate::metadata::Slot;
use crate::pool::Locked;
use crate::submission::{
    CHUNK, Demand, Direction, Engagement, Part, Piece, Progress, Readback, STAGING_BOUND, Sink,
    Ticket,
};

/// A call by itself submits each chunk as it is full, and runs this far ahead of the device.
const AHEAD: u64 = 2 * CHUNK;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// One call's own. That call holds `Shared::in_use`, and lands every part before it returns.
    Single,
    /// For the device's queue.
    Queued,
    /// The same, once the caller has its command buffer and may record between any two calls.
    Exposed,
    /// For the caller's command buffer.
    Recorded(vk::CommandBuffer),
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
    pub(super) part: Part,
    /// The images to which it gives a layout.
    pub(super) laid_out: HashSet<vk::Image>,
    /// The present call's. They join the last part that the call reaches.
    engagements: Vec<Engagement>,
    /// Those of the commands that are recorded and not yet submitted.
    changes: Vec<LayoutChange>,
    parts_sent: u64,
    progress: Arc<Progress>,
}

impl Allocator {
    /// Starts a batch of transfers for the device's queue.
    pub fn transfers(&self) -> Result<Batch> {
        self.check_open()?;
        let batch = Batch::new(self, Mode::Queued);
        batch.check_queue(|| "a batch is copied by the device".into())?;
        self.0.poll_transfers();
        self.0.throttle_transfers();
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
        self.check_open().map(|()| Batch::new(self, Mode::Recorded(commands)))
    }

    /// Runs a batch of one call.
    pub(super) fn alone(&self, call: impl FnOnce(&mut Batch) -> Result<()>) -> Result<()> {
        let _open = self.0.in_use.read();
        let mut batch = Batch::new(self, Mode::Single);
        call(&mut batch)?;
        batch.finish()
    }
}

impl Batch {
    pub(super) fn new(allocator: &Allocator, mode: Mode) -> Self {
        Self {
            allocator: allocator.clone(),
            mode,
            family: match mode {
                Mode::Recorded(_) => Families::default(),
                _ => allocator.device().own_family(),
            },
            commands: Vec::new(),
            part: Part::default(),
            laid_out: HashSet::new(),
            engagements: Vec::new(),
            changes: Vec::new(),
            parts_sent: 0,
            progress: Arc::default(),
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
        self.part.engagements.is_empty()
            && self.part.chunks.is_empty()
            && self.part.command_set.is_none()
    }

    /// Refuses to go on with no queue that can copy. `why` says what would need one.
    pub(super) fn check_queue(&self, why: impl Fn() -> String) -> Result<()> {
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

    /// Makes one call. If it fails the batch is as it was, or cancelled if a part left meanwhile.
    pub(super) fn step<R>(&mut self, call: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let allocator = self.allocator.clone();
        let _open = (self.mode != Mode::Single).then(|| allocator.0.in_use.read());
        self.progress.check()?;
        allocator.check_open()?;
        let before = (self.parts_sent, self.commands.len(), self.part.downloads.len());
        let chunks = self.part.chunks.len();
        let outcome = call(self);
        match &outcome {
            Ok(_) => {
                self.part.engagements.append(&mut self.engagements);
                match (self.mode, self.part.command_set) {
                    (Mode::Recorded(commands), _)
                    | (Mode::Exposed, Some(CommandSet { commands, .. })) => self.record(commands),
                    _ => {}
                }
            }
            Err(_) if self.parts_sent == before.0 => {
                self.commands.truncate(before.1);
                self.part.downloads.truncate(before.2);
                self.part.chunks.drain(chunks..).for_each(|chunk| chunk.give_back(&allocator.0));
                self.engagements.drain(..).for_each(|engagement| engagement.end(&allocator.0));
            }
            Err(error) => self.abort(error.clone()),
        }
        outcome
    }

    /// Keeps an allocation in place for the present call's commands, which use `range` of it.
    pub(super) fn engage(
        &mut self,
        mut pool: Locked,
        slot: Slot,
        range: Range<u64>,
        window: Option<vk::Buffer>,
    ) -> Result<()> {
        pool.engage(slot);
        self.engagements.push(Engagement { pool: pool.id, slot, window });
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
        let last = self.part.chunks.iter_mut().rfind(|chunk| chunk.direction == direction);
        if let Some(piece) = last.and_then(|chunk| chunk.take(demand)) {
            return Ok(piece);
        }
        let (staged, mut size) = (self.part.staged(), CHUNK);
        match self.mode {
            Mode::Single if staged > 0 => self.send_and_go_on(AHEAD)?,
            Mode::Queued if staged >= STAGING_BOUND => self.send_and_go_on(STAGING_BOUND)?,
            // It cannot submit, so it takes fewer and larger memory objects.
            Mode::Exposed | Mode::Recorded(_) if staged >= STAGING_BOUND => size = STAGING_BOUND,
            _ => {}
        }
        let holds_any = !self.part.chunks.is_empty() || self.progress.staged() > 0;
        let may_split = matches!(self.mode, Mode::Single | Mode::Queued);
        let mut chunk = match self.allocator.chunk(direction, size, demand) {
            Err(error) if error.is_out_of_memory() && holds_any && may_split => {
                self.send_and_go_on(0)?;
                self.allocator.chunk(direction, size, demand)
            }
            outcome => outcome,
        }?;
        let piece = chunk.take(demand);
        let cleaned = chunk.clean(self.allocator.device());
        self.part.chunks.push(chunk);
        cleaned?;
        piece.ok_or_else(|| state!("the staging memory is too small"))
    }

    /// A readback of `size` bytes, and the sink that fills it.
    pub(super) fn readback(&self, size: u64) -> Result<(Readback, Sink)> {
        let (mut bytes, length) = (Vec::new(), usize::try_from(size).unwrap_or(usize::MAX));
        bytes.try_reserve_exact(length).map_err(|_| Error::Vulkan {
            result: vk::Result::ERROR_OUT_OF_HOST_MEMORY,
            message: format!("the host has no memory for a read of {size} bytes; read less"),
        })?;
        bytes.resize(length, 0);
        let bytes = Arc::new(Mutex::new(bytes));
        Ok((Readback { ticket: self.ticket(), bytes: bytes.clone() }, Sink::Shared(bytes)))
    }

    fn ticket(&self) -> Ticket {
        Ticket { allocator: Arc::downgrade(&self.allocator.0), progress: self.progress.clone() }
    }

    fn command_set(&mut self) -> Result<CommandSet> {
        let begin = || self.allocator.0.transfers.command_sets.begin(self.allocator.device());
        let command_set = self.part.command_set.map_or_else(begin, Ok)?;
        Ok(*self.part.command_set.insert(command_set))
    }

    fn record(&mut self, target: vk::CommandBuffer) {
        super::sequence::record(&self.allocator.0, target, &self.commands, &mut self.changes);
        self.commands.clear();
    }

    fn undo_layouts(&mut self) {
        self.changes.drain(..).rev().for_each(|change| change.undo(&self.allocator.0));
    }

    /// Submits the present part, which the caller then hands to `fly`.
    fn send(&mut self) -> Result<()> {
        self.parts_sent += 1;
        if self.commands.is_empty() && self.part.command_set.is_none() {
            return Ok(());
        }
        let (allocator, command_set) = (self.allocator.clone(), self.command_set()?);
        let _guard = (!self.laid_out.is_empty()).then(|| allocator.0.transfers.layouts.lock());
        self.record(command_set.commands);
        if self.mode == Mode::Exposed {
            allocator.device().encoder(command_set.commands).barrier_to_all();
        }
        allocator.device().submit(command_set).inspect_err(|_| self.undo_layouts())?;
        self.changes.clear();
        Ok(())
    }

    fn fly(&mut self, part: Part) {
        self.progress.add(part);
        if self.mode != Mode::Single {
            self.allocator.0.transfers.list(&self.progress);
        }
    }

    /// Submits the present part, and waits until `ahead` bytes of staging at most are in flight.
    fn send_and_go_on(&mut self, ahead: u64) -> Result<()> {
        self.send()?;
        let part = take(&mut self.part);
        self.fly(part);
        self.progress.land(&self.allocator.0, ahead, None);
        if self.mode == Mode::Queued {
            self.allocator.0.throttle_transfers();
        }
        self.progress.check()
    }

    /// The command buffer, for commands of the caller's own. They come after the calls made so far
    /// and before the later ones, with a barrier on each side. It is the same until the batch ends.
    pub fn command_buffer(&mut self) -> Result<vk::CommandBuffer> {
        self.step(|batch| match batch.mode {
            Mode::Recorded(commands) => Ok(commands),
            mode => {
                let commands = batch.command_set()?.commands;
                if mode != Mode::Exposed && batch.commands.is_empty() {
                    batch.allocator.device().encoder(commands).barrier_to_all();
                }
                batch.mode = Mode::Exposed;
                Ok(commands)
            }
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
        self.end()?;
        self.progress.land(&self.allocator.0, 0, None);
        self.allocator.0.poll_transfers();
        self.progress.check()
    }

    /// Drops what has not been submitted, and waits for what has. If it records into the caller's
    /// command buffer, that must never be submitted.
    pub fn cancel(mut self) {
        self.abort(state!("the batch was cancelled"));
    }

    fn end(&mut self) -> Result<()> {
        let outcome = self.step(|batch| {
            if !batch.is_recorded() {
                batch.send()?;
            }
            let part = take(&mut batch.part);
            batch.fly(part);
            batch.progress.seal();
            Ok(())
        });
        outcome.inspect_err(|error| self.abort(error.clone()))
    }

    fn abort(&mut self, why: Error) {
        self.progress.fail(why);
        self.commands.clear();
        self.undo_layouts();
        let shared = &*self.allocator.0;
        // The parts in flight may name what the present one has engaged.
        self.progress.land(shared, 0, None);
        self.part.engagements.append(&mut self.engagements);
        take(&mut self.part).release(shared, false);
        self.progress.seal();
        self.progress.land(shared, 0, None);
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        // One that has done nothing takes no lock, so it may be dropped under any.
        let is_unused = self.mode == Mode::Single
            && (self.parts_sent, self.engagements.len()) == (0, 0)
            && self.is_empty();
        if is_unused || self.progress.is_sealed() {
            return;
        }
        if self.is_recorded() {
            (self.part, self.changes) = Default::default();
        }
        self.abort(state!("the batch was dropped before it had finished"));
    }
}
