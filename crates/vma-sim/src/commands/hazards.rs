//! What submitted work has read and written, until a barrier or a wait on the host orders it.
//!
//! A barrier first makes writes *available*, by its source masks, and then makes what is available
//! *visible* to the accesses of its destination masks. The two steps may be in different barriers.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};

use crate::driver::Call;
use crate::model::ranges::Ranges;
use crate::resources::ResourceId;

/// Bytes of one memory object.
pub type Place = (vk::DeviceMemory, Range<u64>);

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

#[derive(Default)]
struct Accesses {
    read: Ranges,
    unavailable: Ranges,
    hidden_from_reads: Ranges,
    hidden_from_writes: Ranges,
}

#[derive(Default)]
struct Submission {
    serial: u64,
    used: HashSet<Used>,
    accesses: HashMap<vk::DeviceMemory, Accesses>,
    /// The stages that barriers have made wait for its reads.
    after_reads: Stage,
}

impl Submission {
    fn reads_finish_before(&self, stages: Stage) -> bool {
        stages.intersects(TRANSFERS | Stage::BOTTOM_OF_PIPE | self.after_reads)
    }
}

/// The submissions that the host has not waited for, oldest first.
#[derive(Default)]
pub struct Hazards {
    pending: Vec<Submission>,
    submitted: u64,
}

impl Hazards {
    /// Starts a submission, and gives its serial number.
    pub fn begin(&mut self) -> u64 {
        self.submitted += 1;
        self.pending.push(Submission { serial: self.submitted, ..Default::default() });
        self.submitted
    }

    /// The host has waited for this submission, and so for all before it.
    pub fn finish(&mut self, serial: u64) {
        self.pending.retain(|submission| submission.serial > serial);
    }

    pub fn uses(&mut self, object: Used) {
        if let Some(current) = self.pending.last_mut() {
            current.used.insert(object);
        }
    }

    pub fn check_idle(&self, call: &Call, object: Used) {
        let is_idle = self.pending.iter().all(|submission| !submission.used.contains(&object));
        check!(call, is_idle, "{object:?} is in use by a submission that was not waited for");
    }

    fn of(&self, memory: vk::DeviceMemory) -> impl Iterator<Item = &Accesses> {
        self.pending.iter().filter_map(move |submission| submission.accesses.get(&memory))
    }

    /// What an earlier transfer did that conflicts with this copy, if anything.
    pub fn conflict(
        &self,
        (source, read): &Place,
        (target, written): &Place,
    ) -> Option<&'static str> {
        if self.of(*source).any(|earlier| earlier.hidden_from_reads.overlaps(read))
            || self.of(*target).any(|earlier| earlier.hidden_from_writes.overlaps(written))
        {
            return Some("wrote");
        }
        self.of(*target).any(|earlier| earlier.read.overlaps(written)).then_some("read")
    }

    fn current(&mut self, memory: vk::DeviceMemory) -> Option<&mut Accesses> {
        Some(self.pending.last_mut()?.accesses.entry(memory).or_default())
    }

    pub fn copy(&mut self, (source, read): Place, written: Place) {
        if let Some(current) = self.pending.last_mut() {
            current.after_reads = Stage::empty();
            current.accesses.entry(source).or_default().read.insert(read);
        }
        if let Some(accesses) = self.current(written.0) {
            accesses.unavailable.insert(written.1.clone());
        }
        self.hide(written);
    }

    fn hide(&mut self, (memory, range): Place) {
        if let Some(accesses) = self.current(memory) {
            accesses.hidden_from_reads.insert(range.clone());
            accesses.hidden_from_writes.insert(range);
        }
    }

    /// A layout transition is a write, available at once. Gives what it conflicts with, if anything.
    pub fn transition(&mut self, place: Place, source: Side) -> Option<&'static str> {
        let (memory, range) = &place;
        let conflict = self.pending.iter().find_map(|submission| {
            let earlier = submission.accesses.get(memory)?;
            if earlier.unavailable.overlaps(range) {
                return Some("wrote");
            }
            (earlier.read.overlaps(range) && !submission.reads_finish_before(source.stages))
                .then_some("read")
        });
        self.hide(place);
        conflict
    }

    /// The accesses within a barrier's scope, which is everything for `None`.
    fn within(
        &mut self,
        scope: Option<&Place>,
        mut change: impl FnMut(&mut Accesses, &Range<u64>),
    ) {
        for submission in &mut self.pending {
            match scope {
                Some((memory, range)) => {
                    submission.accesses.get_mut(memory).into_iter().for_each(|a| change(a, range))
                }
                None => submission.accesses.values_mut().for_each(|a| change(a, &(0..u64::MAX))),
            }
        }
    }

    pub fn make_available(&mut self, scope: Option<&Place>, source: Side) {
        if source.covers_writes() {
            self.within(scope, |accesses, range| accesses.unavailable.remove(range));
        }
    }

    pub fn make_visible(&mut self, scope: Option<&Place>, target: Side) {
        self.within(scope, |accesses, range| {
            for available in accesses.unavailable.gaps(range) {
                if target.covers_reads() {
                    accesses.hidden_from_reads.remove(&available);
                }
                if target.covers_writes() {
                    accesses.hidden_from_writes.remove(&available);
                }
            }
        });
    }

    /// The parts of a place with no write that is still to be made available.
    pub fn available(&self, (memory, range): Place) -> Vec<Range<u64>> {
        self.of(memory).fold(vec![range], |parts, accesses| {
            parts.iter().flat_map(|part| accesses.unavailable.gaps(part)).collect()
        })
    }

    /// An execution dependency is enough between a read and a later write.
    pub fn order_reads(&mut self, source: Stage, target: Stage) {
        for submission in self.pending.iter_mut().filter(|s| s.reads_finish_before(source)) {
            submission.after_reads |= target;
            if target.intersects(TRANSFERS | Stage::TOP_OF_PIPE) {
                submission
                    .accesses
                    .values_mut()
                    .for_each(|accesses| accesses.read = Ranges::default());
            }
        }
    }
}
