//! Freeing later: what is dead to its owner waits here until the device has done with it.
//!
//! Each thing waits on one *counter*, which only rises: the frame index, a timeline semaphore, or a
//! fence or a ticket, which count to 1. A counter's queue is in the order of its values, so collecting reads
//! each counter once and touches only what is due.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ash::vk::{self, Handle as _};
use parking_lot::{Mutex, MutexGuard};

use super::pins::Retired;
use crate::allocator::{Allocator, Shared};
use crate::device::Group;
use crate::error::{Error, Result, require};
use crate::handles::Object;
use crate::metadata::Slot;
use crate::pool::Locked;
use crate::submission::Ticket;

/// A ticket as a key.
#[derive(Clone, Debug)]
struct ByBatch(Ticket);

impl Ord for ByBatch {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.batch().cmp(&other.0.batch())
    }
}

impl PartialOrd for ByBatch {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ByBatch {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for ByBatch {}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Counter {
    Frames,
    Fence(vk::Fence),
    Timeline(vk::Semaphore),
    Ticket(ByBatch),
}

/// When something [retired](Allocator::retire) is due to be freed.
#[derive(Clone, Debug)]
pub struct After {
    counter: Counter,
    /// For frames it depends on the pool, and is not known yet.
    value: u64,
}

impl After {
    /// Once the frame index is more than `frames_in_use` past its present value.
    pub fn frames() -> Self {
        Self { counter: Counter::Frames, value: 0 }
    }

    /// Once a fence is seen to be signalled. So it must have been reset since its last use. If it is
    /// reset again before it is seen, its next signal counts.
    ///
    /// # Safety
    ///
    /// `fence` must be a fence of the allocator's device. It must live until a
    /// [`collect`](Allocator::collect) has found it signalled, or until
    /// [`collect_all`](Allocator::collect_all) or `close`. Until then any call that collects reads
    /// it, so none may run while another thread resets or submits it.
    pub unsafe fn fence(fence: vk::Fence) -> Self {
        Self { counter: Counter::Fence(fence), value: 1 }
    }

    /// Once a timeline semaphore has reached `value`.
    ///
    /// # Safety
    ///
    /// `semaphore` must be a timeline semaphore of the allocator's device. It must live until a
    /// [`collect`](Allocator::collect) has found the value reached, or until
    /// [`collect_all`](Allocator::collect_all) or `close`.
    pub unsafe fn timeline(semaphore: vk::Semaphore, value: u64) -> Self {
        Self { counter: Counter::Timeline(semaphore), value }
    }

    /// Once a batch of the same allocator is done, whether or not it has failed.
    pub fn ticket(ticket: &Ticket) -> Self {
        Self { counter: Counter::Ticket(ByBatch(ticket.clone())), value: 1 }
    }
}

/// What waits on one counter, by the value at which it is due. It is wider than a counter, since a
/// frame may be due that no index reaches.
type Queue = BTreeMap<u128, Vec<Retired>>;

#[derive(Default)]
pub(crate) struct Retirements {
    /// Held for the whole of a collection, so that when one returns no other is halfway. It guards
    /// the first damage that was found with no caller to tell.
    collecting: Mutex<Option<Error>>,
    /// Held while counters are read, or a fence's old signal could free what joined after its reset.
    queues: Mutex<BTreeMap<Counter, Queue>>,
    /// How many are not yet freed.
    count: AtomicUsize,
}

impl Retirements {
    pub fn are_pending(&self) -> bool {
        self.count.load(SeqCst) > 0
    }

    /// Keeps collections out for as long as the guard lives.
    pub fn pause(&self) -> MutexGuard<'_, Option<Error>> {
        self.collecting.lock()
    }
}

impl Shared {
    fn read(&self, counter: &Counter) -> Result<u64> {
        match *counter {
            Counter::Frames => Ok(self.context.clock.frame()),
            Counter::Fence(fence) => self.heaps.device.has_signalled(fence).map(u64::from),
            Counter::Timeline(semaphore) => self.heaps.device.timeline_value(semaphore),
            Counter::Ticket(ByBatch(ref ticket)) => Ok(ticket.is_done().into()),
        }
    }

    /// Takes what is due out of the queues, and says why a counter could not be read.
    fn take_due(&self, everything: bool) -> (Vec<Retired>, Result<()>) {
        let (mut due, mut outcome) = (Vec::new(), Ok(()));
        self.retirements.queues.lock().retain(|counter, queue| {
            let reached =
                if everything { Ok(u128::MAX) } else { self.read(counter).map(u128::from) };
            let reached = reached.map_or_else(
                |error| {
                    // Vulkan counts the work of a lost device as done.
                    let is_lost = matches!(
                        error,
                        Error::Vulkan { result: vk::Result::ERROR_DEVICE_LOST, .. }
                    );
                    outcome = Err(error);
                    is_lost.then_some(u128::MAX)
                },
                Some,
            );
            while let Some(first) =
                queue.first_entry().filter(|first| Some(*first.key()) <= reached)
            {
                due.extend(first.remove());
            }
            !queue.is_empty()
        });
        (due, outcome)
    }

    /// Frees what is due, and returns how much that was. The caller holds the turn and no pool.
    fn free_due(&self, damage: &mut Option<Error>, everything: bool) -> Result<usize> {
        // Once the allocator is closed, the caller may destroy its fences.
        drop(self.pools.default_pool(0)?);
        let (due, outcome) = self.take_due(everything);
        for &retired in &due {
            // A pool may close over a lost allocation.
            if let Ok(mut pool) = self.pools.pool(retired.pool)
                && let Err(error @ Error::Corruption(_)) = pool.end_retirement(retired)
            {
                damage.get_or_insert(error);
            }
        }
        self.retirements.count.fetch_sub(due.len(), SeqCst);
        outcome.map(|()| due.len())
    }

    /// Collects in the course of another call. What fails is left for the next `collect`.
    #[inline(always)]
    pub(crate) fn collect_quietly(&self) {
        if self.retirements.are_pending() {
            self.collect_keeping_damage();
        }
    }

    #[inline(never)]
    fn collect_keeping_damage(&self) {
        let _ = self.free_due(&mut self.retirements.pause(), false);
    }

    fn collect(&self, everything: bool) -> Result<usize> {
        let mut damage = self.retirements.pause();
        let count = self.free_due(&mut damage, everything)?;
        damage.take().map_or(Ok(count), Err)
    }

    /// An object's allocation, once nothing is copying it, and its key if it is an alias.
    pub(crate) fn find_idle(&self, object: Object) -> Result<(Locked<'_>, Slot, Option<u32>)> {
        loop {
            let (mut pool, slot, alias) = match object {
                Object::Allocation(id) => {
                    self.pools.allocation(id).map(|(pool, slot)| (pool, slot, None))?
                }
                Object::Resource(id) => {
                    let (pool, key) = self.pools.resource(id)?;
                    let record = &pool.resources[key as usize];
                    let (slot, alias) = (record.slot, (!record.owns_allocation).then_some(key));
                    (pool, slot, alias)
                }
            };
            if !pool.is_being_copied(slot) {
                return Ok((pool, slot, alias));
            }
            pool.wait();
        }
    }
}

impl Allocator {
    /// Ends an allocation, a buffer or an image that the device may still be using. Its id is stale
    /// at once. Its memory and handles stay where they are until it is due and is
    /// [collected](Self::collect).
    ///
    /// It fails while a [`Mapping`](crate::Mapping) lives of memory that would be freed.
    ///
    /// ```
    /// # use vma_core::{ash::vk, After, Allocator, AllocatorOptions, BufferInfo};
    /// # let device = vma_sim::Simulator::new(vma_sim::Profile::preset("discrete")?)?.open()?;
    /// let allocator = Allocator::new(&device, AllocatorOptions::default().frames_in_use(2))?;
    /// let info = BufferInfo::new(4096, vk::BufferUsageFlags::VERTEX_BUFFER);
    /// let mesh = allocator.create_buffer(&info, &Default::default())?;
    /// allocator.retire(mesh.id, After::frames())?;
    /// allocator.set_frame_index(2);
    /// assert_eq!(allocator.statistics().total.allocation_count, 1);
    /// allocator.set_frame_index(3);
    /// assert_eq!(allocator.statistics().total.allocation_count, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn retire(&self, object: impl Into<Object>, after: After) -> Result<()> {
        match after.counter {
            Counter::Frames => {}
            Counter::Fence(fence) => {
                require!(!fence.is_null(), "the fence is null");
                self.device().check_functions(Group::Fences)?;
            }
            Counter::Timeline(semaphore) => {
                require!(!semaphore.is_null(), "the semaphore is null");
                self.device().check_timelines()?;
            }
            Counter::Ticket(ByBatch(ref ticket)) => {
                require!(ticket.is_from(self), "this ticket belongs to another allocator");
            }
        }
        let (mut pool, slot, alias) = self.0.find_idle(object.into())?;
        let retired = pool.begin_retirement(slot, alias)?;
        let due = match after.counter {
            Counter::Frames => {
                u128::from(self.frame_index()) + u128::from(pool.frames_in_use()) + 1
            }
            _ => after.value.into(),
        };
        // Under the pool's lock, so that `close` cannot miss it.
        self.0.retirements.count.fetch_add(1, SeqCst);
        drop(pool);
        let mut queues = self.0.retirements.queues.lock();
        queues.entry(after.counter).or_default().entry(due).or_default().push(retired);
        Ok(())
    }

    /// Frees what has been retired and is due, and returns how many things that was. It never waits
    /// for the device. Setting the frame index, trimming, closing a pool, and an allocation that
    /// finds no free space all do this too.
    ///
    /// An error means that a fence or a semaphore could not be read, or that something freed since
    /// the last call had overrun its margin. All else that is due has been freed even so, and with
    /// it all that waited on a lost device.
    pub fn collect(&self) -> Result<usize> {
        self.0.collect(false)
    }

    /// Frees all that has been retired, due or not, and reads no fence or semaphore. For when the
    /// device is known to be idle.
    pub fn collect_all(&self) -> Result<usize> {
        self.0.collect(true)
    }
}
