//! What submitted work has read and written, until a barrier or a wait on the host orders it.
//!
//! A barrier first makes writes *available*, by its source masks, and then makes what is available
//! *visible* to the accesses of its destination masks. The two steps may be in different barriers.
//!
//! A barrier or a wait that covers a submission covers those before it. So only the last to touch
//! each byte or object is kept, and no call's cost grows with the number that are unfinished.

use std::collections::{HashMap, VecDeque};

use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};

use crate::driver::Call;
use crate::model::ranges::Ranges;
use crate::model::stamps::{Place, Stamps};
use crate::resources::ResourceId;

/// The stages and accesses of one side of a barrier.
#[derive(Clone, Copy)]
pub struct Side {
    pub stages: Stage,
    pub access: Access,
}

impl Side {
    fn covers(self, stages: Stage, access: Access) -> bool {
        self.stages.intersects(stages) && self.access.intersects(access)
    }

    fn covers_reads(self) -> bool {
        self.covers(TRANSFERS, Access::TRANSFER_READ | Access::MEMORY_READ)
    }

    fn covers_writes(self) -> bool {
        self.covers(TRANSFERS, Access::TRANSFER_WRITE | Access::MEMORY_WRITE)
    }

    /// `ALL_COMMANDS` does not take in the host.
    pub fn covers_host_reads(self) -> bool {
        self.covers(Stage::HOST, Access::HOST_READ | Access::MEMORY_READ)
    }
}

const TRANSFERS: Stage = Stage::from_raw(Stage::TRANSFER.as_raw() | Stage::ALL_COMMANDS.as_raw());

/// An object that must outlive the work that uses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Used {
    Memory(vk::DeviceMemory),
    Resource(ResourceId),
    Pool(vk::CommandPool),
    Commands(vk::CommandBuffer),
    Fence(vk::Fence),
    Semaphore(vk::Semaphore),
}

/// Submissions are known by their serial numbers, which start at 1.
#[derive(Default)]
pub struct Hazards {
    submitted: u64,
    /// The last that the host has waited for. Stamps up to this one mean nothing.
    finished: u64,
    last_uses: HashMap<Used, u64>,
    /// Each use by an unfinished submission, oldest first.
    uses: VecDeque<(u64, Used)>,
    read: Stamps,
    unavailable: Stamps,
    /// Writes that are available, but not yet visible.
    hidden_from_reads: Stamps,
    hidden_from_writes: Stamps,
    /// For each stage's bit, the last submission whose reads a barrier has made it wait for.
    after_reads: [u64; 32],
    /// The last submission whose reads all later transfers wait for.
    reads_ordered: u64,
}

fn bits(stages: Stage) -> impl Iterator<Item = usize> {
    (0..32).filter(move |bit| stages.as_raw() >> bit & 1 != 0)
}

impl Hazards {
    /// Starts a submission, and gives its serial number.
    pub fn begin(&mut self) -> u64 {
        self.submitted += 1;
        self.submitted
    }

    /// The host has waited for this submission, and so for all before it.
    pub fn finish(&mut self, serial: u64) {
        self.finished = self.finished.max(serial.min(self.submitted));
        while let Some(&(user, object)) = self.uses.front()
            && user <= self.finished
        {
            self.uses.pop_front();
            if self.last_uses.get(&object) == Some(&user) {
                self.forget(object);
            }
        }
    }

    fn forget(&mut self, object: Used) {
        self.last_uses.remove(&object);
        if let Used::Memory(memory) = object {
            let Self { read, unavailable, hidden_from_reads, hidden_from_writes, .. } = self;
            for stamps in [read, unavailable, hidden_from_reads, hidden_from_writes] {
                stamps.take(Some(&(memory, 0..u64::MAX)));
            }
        }
    }

    pub fn uses(&mut self, object: Used) {
        if self.last_uses.insert(object, self.submitted) != Some(self.submitted) {
            self.uses.push_back((self.submitted, object));
        }
    }

    pub fn check_idle(&self, call: &Call, object: Used) {
        let is_idle = !self.last_uses.contains_key(&object);
        check!(call, is_idle, "{object:?} is in use by a submission that was not waited for");
    }

    /// Whether a place has a read that nothing has ordered, in a submission after `serial`.
    fn is_read_after(&self, place: &Place, serial: u64) -> bool {
        self.read.any_after(place, serial.max(self.finished).max(self.reads_ordered))
    }

    /// The last submission whose reads are over before any of these stages.
    fn last_read_before(&self, stages: Stage) -> u64 {
        if stages.intersects(TRANSFERS | Stage::BOTTOM_OF_PIPE) {
            return self.submitted;
        }
        bits(stages).map(|bit| self.after_reads[bit]).max().unwrap_or(0)
    }

    /// What an earlier transfer did that conflicts with this copy, if anything.
    pub fn conflict(&self, read: &Place, written: &Place) -> Option<&'static str> {
        let is_hidden = |hidden: &Stamps, place| {
            [hidden, &self.unavailable].iter().any(|all| all.any_after(place, self.finished))
        };
        if is_hidden(&self.hidden_from_reads, read) || is_hidden(&self.hidden_from_writes, written)
        {
            return Some("wrote");
        }
        self.is_read_after(written, 0).then_some("read")
    }

    pub fn copy(&mut self, read: Place, written: Place) {
        let current = self.submitted;
        self.after_reads.iter_mut().for_each(|last| *last = (*last).min(current - 1));
        self.read.insert(&read, current);
        self.unavailable.insert(&written, current);
    }

    fn hide(&mut self, place: &Place, serial: u64) {
        self.hidden_from_reads.insert(place, serial);
        self.hidden_from_writes.insert(place, serial);
    }

    /// A layout transition is a write, available at once. Gives what it conflicts with, if anything.
    pub fn transition(&mut self, place: Place, source: Side) -> Option<&'static str> {
        self.hide(&place, self.submitted);
        if self.unavailable.any_after(&place, self.finished) {
            return Some("wrote");
        }
        self.is_read_after(&place, self.last_read_before(source.stages)).then_some("read")
    }

    /// A barrier's scope is everything for `None`.
    pub fn make_available(&mut self, scope: Option<&Place>, source: Side) {
        if source.covers_writes() {
            for (place, serial) in self.unavailable.take(scope) {
                self.hide(&place, serial);
            }
        }
    }

    pub fn make_visible(&mut self, scope: Option<&Place>, target: Side) {
        if target.covers_reads() {
            self.hidden_from_reads.take(scope);
        }
        if target.covers_writes() {
            self.hidden_from_writes.take(scope);
        }
    }

    /// The writes in a scope that are still to be made available.
    pub fn unavailable(&self, scope: Option<&Place>) -> HashMap<vk::DeviceMemory, Ranges> {
        let mut all = HashMap::<_, Ranges>::new();
        for ((memory, range), serial) in self.unavailable.within(scope) {
            if serial > self.finished {
                all.entry(memory).or_default().insert(range);
            }
        }
        all
    }

    /// An execution dependency is enough between a read and a later write.
    pub fn order_reads(&mut self, source: Stage, target: Stage) {
        let last = self.last_read_before(source);
        bits(target).for_each(|bit| self.after_reads[bit] = self.after_reads[bit].max(last));
        if !target.intersects(TRANSFERS | Stage::TOP_OF_PIPE) {
            return;
        }
        if last == self.submitted {
            // This one may go on to read more, so its number cannot stand for what is ordered.
            self.read = Stamps::default();
        } else {
            self.reads_ordered = self.reads_ordered.max(last);
        }
    }
}
