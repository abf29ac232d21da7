//! Arenas: making them and their buffers, and ending their slices.

use std::fmt;
use std::sync::{Arc, Weak};

use ash::vk::{self, BufferUsageFlags2KHR as Usage, MemoryPropertyFlags as Property};

use crate::allocator::{Allocator, Shared};
use crate::arena::{ArenaBuffer, LARGEST, Located, PADDED, SharedSlices, Slice, Slices};
use crate::device::{BufferInfo, Limits};
use crate::error::{Result, require, state};
use crate::flags::AllocationFlags as Flags;
use crate::handles::ResourceId;
use crate::lock::Guard;
use crate::options::AllocationOptions;
use crate::pool::{Found, Locked, Pin};
use crate::retire::{After, PinnedRange};
use crate::setters::setters;
use crate::stats::ArenaStatistics;

/// What [`create_arena`](Allocator::create_arena) makes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArenaInfo {
    /// The usage of its buffers. They get both transfer usages too.
    pub usage: Usage,
    /// As [`BufferInfo::flags`].
    pub flags: vk::BufferCreateFlags,
    /// As [`BufferInfo::queue_families`].
    pub queue_families: Vec<u32>,
    /// Whether its slices end by themselves, as what is retired in their frame would be freed. It is
    /// then in mapped memory, device-local where that is to be had.
    pub per_frame: bool,
    /// This many bytes from each slice's offset lie inside its buffer, as a dynamic descriptor needs.
    pub binding_range: u64,
}

impl ArenaInfo {
    /// An arena whose slices are freed one by one.
    pub fn new(usage: vk::BufferUsageFlags) -> Self {
        Self { usage: BufferInfo::new(0, usage).usage, ..Self::default() }
    }

    setters! {
        usage: Usage,
        flags: vk::BufferCreateFlags,
        queue_families: Vec<u32>,
        per_frame: bool,
        binding_range: u64,
    }
}

const TRANSFERS: Usage =
    Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw());
/// What acceleration structures need, and no less than any device asks of the other usages that have
/// limits outside the core.
const STRICTEST: u64 = 256;

/// What an offset must be a multiple of for all of these usages.
fn alignment_for(usage: Usage, limits: &Limits) -> u64 {
    let texel = Usage::UNIFORM_TEXEL_BUFFER | Usage::STORAGE_TEXEL_BUFFER;
    let known = [
        (TRANSFERS | Usage::INDEX_BUFFER | Usage::VERTEX_BUFFER | Usage::INDIRECT_BUFFER, 4),
        (Usage::SHADER_DEVICE_ADDRESS, 16),
        (Usage::UNIFORM_BUFFER, limits.min_uniform_buffer_offset_alignment),
        (Usage::STORAGE_BUFFER, limits.min_storage_buffer_offset_alignment),
        (texel, limits.min_texel_buffer_offset_alignment),
    ];
    let others = known.iter().fold(usage, |rest, (some, _)| rest & !*some);
    let all = known.into_iter().chain([(others, STRICTEST)]);
    all.filter(|it| usage.intersects(it.0)).map(|it| it.1).fold(4, u64::max).next_power_of_two()
}

/// The most bytes that a descriptor for any of these usages can have, if they are all for descriptors.
fn range_limit(usage: Usage, limits: &Limits) -> Option<(u64, &'static str)> {
    let bounded = Usage::UNIFORM_BUFFER | Usage::STORAGE_BUFFER;
    match usage & !TRANSFERS {
        Usage::UNIFORM_BUFFER => Some((limits.max_uniform_buffer_range, "maxUniformBufferRange")),
        rest if !rest.is_empty() && bounded.contains(rest) => {
            Some((limits.max_storage_buffer_range, "maxStorageBufferRange"))
        }
        _ => None,
    }
}

/// How an arena's buffers are made.
struct Recipe {
    buffer: BufferInfo,
    options: AllocationOptions<'static>,
    /// The buffers'.
    name: String,
    binding_range: u64,
}

/// Hands out [`Slice`]s of a few large buffers, which it adds and releases as needed. Clones share
/// it, and any thread may use it. It lasts until it or its allocator is closed.
///
/// Read, write, fill and copy a slice through the allocator or a batch, as you would a buffer.
///
/// ```
/// # use vma_core::{ash::vk, Allocator, AllocatorOptions, ArenaInfo};
/// # let device = vma_sim::Simulator::new(vma_sim::Profile::preset("discrete")?)?.open()?;
/// let allocator = Allocator::new(&device, AllocatorOptions::default().frames_in_use(2))?;
/// let info = ArenaInfo::new(vk::BufferUsageFlags::UNIFORM_BUFFER).per_frame(true);
/// let uniforms = allocator.create_arena(&info, &Default::default())?;
/// let matrix = uniforms.allocate_with_data(&[0; 64], 1)?;
/// println!("bind {:?} at {}", matrix.handle(), matrix.offset());
/// allocator.set_frame_index(3);
/// assert!(allocator.write(matrix, 0, &[1]).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Arena {
    id: u64,
    slices: SharedSlices,
    allocator: Weak<Shared>,
    recipe: Arc<Recipe>,
}

impl fmt::Debug for Arena {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Arena").field(&self.statistics()).finish()
    }
}

/// The options of an arena's buffers.
fn buffer_options(
    info: &ArenaInfo,
    given: &AllocationOptions,
) -> Result<AllocationOptions<'static>> {
    require!(
        given.import.is_none() && given.chain.is_empty(),
        "an arena makes many buffers, so it takes no import and no chain; give those to a pool"
    );
    require!(
        given.movable != Some(true)
            && !given.flags.intersects(Flags::CAN_BECOME_LOST | Flags::DONT_BIND),
        "an arena's buffers stay bound and in place, so it cannot be movable, CAN_BECOME_LOST or DONT_BIND"
    );
    let mut options =
        AllocationOptions { name: None, import: None, movable: Some(false), ..*given };
    if info.per_frame {
        options.flags -= Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD;
        options.flags |= Flags::MAPPED;
        options.required |= Property::HOST_VISIBLE;
        if !options.flags.intersects(Flags::HOST_ACCESS) {
            options.flags |= Flags::HOST_ACCESS_SEQUENTIAL_WRITE;
        }
    }
    Ok(options)
}

impl Allocator {
    /// An arena that has no buffer yet. The options are those of its buffers, but the name is its own,
    /// and `min_alignment` holds for its slices too.
    pub fn create_arena(&self, info: &ArenaInfo, options: &AllocationOptions) -> Result<Arena> {
        let (name, properties) = (options.name.map(String::from), self.device().properties());
        let (mut options, limits) = (buffer_options(info, options)?, &properties.limits);
        require!(!info.usage.is_empty(), "an arena's usage must have at least one flag");
        let buffer = BufferInfo::new(1, Default::default()).usage(info.usage | TRANSFERS);
        let buffer = buffer.flags(info.flags).queue_families(info.queue_families.clone());
        let memory_type = self.find_memory_type_for_buffer(&buffer, &options)?;
        let flags = properties.memory_types[memory_type as usize].property_flags;
        require!(
            !info.per_frame || flags.contains(Property::HOST_VISIBLE),
            "a per-frame arena needs host-visible memory, which its pool does not have"
        );
        let (binding_range, largest) = (info.binding_range, limits.max_buffer_size.min(LARGEST));
        let least = |of_buffer| {
            let of_buffer = (of_buffer, "maxBufferSize");
            range_limit(info.usage, limits).map_or(of_buffer, |limit| limit.min(of_buffer))
        };
        let (most, why) = least(largest / 2);
        require!(
            binding_range <= most,
            "binding_range can be {most} bytes, not {binding_range}, by the device's {why}"
        );
        let limit = least((largest - binding_range) / PADDED * PADDED);
        let alignment = alignment_for(info.usage, limits).max(options.min_alignment);
        require!(
            alignment <= LARGEST && options.min_alignment.max(1).is_power_of_two(),
            "min_alignment must be a power of two, and not {}",
            options.min_alignment
        );
        // So that an aligned offset gives an aligned address.
        options.min_alignment = alignment.max(STRICTEST);
        let of_buffers = name.as_ref().map_or("(arena)".into(), |name| format!("{name} (arena)"));
        let recipe = Arc::new(Recipe { buffer, options, name: of_buffers, binding_range });
        // Under a pool's lock, so that `close` cannot miss it.
        let _open = self.0.pools.default_pool(0)?;
        let (id, slices) =
            self.0.arenas.add(|id| Slices::new((id, name), info.per_frame, alignment, limit));
        Ok(Arena { id, slices, allocator: Arc::downgrade(&self.0), recipe })
    }

    /// Locks the pool of a slice's buffer. The slice has been alive under that lock, so a transfer
    /// that begins under it comes before any of the range's next owner.
    pub(crate) fn find_slice(&self, slice: &Slice) -> Result<(Locked<'_>, Found, Located)> {
        let slices = self.0.arenas.of(slice)?;
        let buffer = slices.0.lock().locate(slice)?.buffer;
        let found = self.0.pools.find_usable(buffer.into());
        let located = slices.0.lock().locate(slice)?;
        found.map(|(pool, found)| (pool, found, located))
    }

    /// Ends a slice, and leaves its range to a pin.
    pub(crate) fn end_slice_under_pin(&self, slice: Slice) -> Result<(Locked<'_>, PinnedRange)> {
        let arena = self.0.arenas.of(&slice)?;
        let (mut pool, found, _) = self.find_slice(&slice)?;
        let mut slices = arena.0.lock();
        slices.check_freeable(&slice)?;
        let mut pin = pool.pin_range(found.slot, None, Pin::Retired);
        arena.hold(&mut slices, slice, &mut pin)?;
        slices.free(&slice)?;
        Ok((pool, pin))
    }

    /// As [`retire`](Self::retire), for a slice that is not per-frame.
    pub fn retire_slice(&self, slice: Slice, after: After) -> Result<()> {
        self.check_condition(&after)?;
        let (pool, range) = self.end_slice_under_pin(slice)?;
        self.0.retirements.add(pool, range, &after);
        Ok(())
    }

    /// A buffer with room for `needed` bytes, and for `wanted` or a part of that if it can be had.
    fn create_arena_buffer(
        &self,
        recipe: &Recipe,
        needed: u64,
        wanted: u64,
    ) -> Result<ArenaBuffer> {
        let (limits, least) = (
            self.device().properties().limits,
            needed.next_multiple_of(PADDED) + recipe.binding_range,
        );
        let (mut info, options) = (recipe.buffer.clone(), recipe.options.name(&recipe.name));
        info.size = wanted.min(limits.max_buffer_size).max(least);
        let buffer = loop {
            match self.create_buffer(&info, &options) {
                Err(error) if error.is_out_of_memory() && info.size > least => {
                    info.size = (info.size / 4).max(least)
                }
                outcome => break outcome?,
            }
        };
        let is_addressed = info.usage.contains(Usage::SHADER_DEVICE_ADDRESS);
        let address = is_addressed.then(|| self.buffer_device_address(buffer.id)).transpose();
        let address = address.inspect_err(|_| _ = self.destroy(buffer.id))?;
        let (pool, _) = self.0.pools.allocation(buffer.allocation.id)?;
        Ok(ArenaBuffer {
            buffer,
            generation: self.0.arenas.next_number(),
            size: info.size,
            usable: info.size - recipe.binding_range,
            address,
            frames_in_use: pool.frames_in_use(),
            atom: if pool.blocks.needs_flushing() { limits.non_coherent_atom_size } else { 1 },
            held: 0,
        })
    }
}

impl Arena {
    pub(crate) fn allocator(&self) -> Result<Allocator> {
        self.allocator.upgrade().map(Allocator).ok_or_else(|| state!("the allocator is closed"))
    }

    /// A slice whose offset suits the arena's usage on this device, and is a multiple of `alignment`
    /// too, which need be no power of two. One that is larger than the buffers gets its own.
    #[inline(always)]
    pub fn allocate(&self, size: u64, alignment: u64) -> Result<Slice> {
        let mut slices = self.slices.0.lock();
        if let Some(slice) = slices.place_in_frame(size, alignment) {
            return Ok(slice);
        }
        match Self::place_plain(slices, size, alignment) {
            Some(slice) => Ok(slice),
            None => *self.allocate_slowly(size, alignment),
        }
    }

    /// `allocate`, where that needs no driver call, with the slice's buffer. `None` with nothing done.
    pub(crate) fn allocate_plain(&self, size: u64, alignment: u64) -> Option<(Slice, ResourceId)> {
        let mut slices = self.slices.0.lock();
        let slice = slices
            .place_in_frame(size, alignment)
            .or_else(|| slices.place_plain(size, alignment))?;
        slices.locate(&slice).ok().map(|located| (slice, located.buffer))
    }

    /// Out of line, so that a per-frame slice costs its caller little code.
    #[inline(never)]
    fn place_plain(mut slices: Guard<Slices>, size: u64, alignment: u64) -> Option<Slice> {
        slices.place_plain(size, alignment)
    }

    /// Boxed, so that the caller's result need not live in memory for this rare path's sake.
    #[inline(never)]
    fn allocate_slowly(&self, size: u64, alignment: u64) -> Box<Result<Slice>> {
        Box::new(self.allocator().and_then(|allocator| {
            let place = |new| {
                let request = (size, alignment);
                let place = |it: &mut Slices| it.place(request, allocator.frame_index(), new);
                self.slices.change(&allocator.0.pools, place).0
            };
            if let Some(slice) = place(None)? {
                return Ok(slice);
            }
            // What is retired and due comes before a new buffer.
            allocator.0.collect_quietly();
            let mut new = None;
            loop {
                if let Some(slice) = place(new)? {
                    return Ok(slice);
                }
                let wanted = self.slices.0.lock().next_size();
                new = Some(allocator.create_arena_buffer(&self.recipe, size, wanted)?);
            }
        }))
    }

    /// Frees a slice that is not per-frame. If a batch names it, its range is kept until that is over.
    #[inline]
    pub fn free(&self, slice: Slice) -> Result<()> {
        let mut slices = self.slices.0.lock();
        slices.free(&slice)?;
        let has_released = slices.has_released();
        drop(slices);
        if has_released { self.change(|_| {}) } else { Ok(()) }
    }

    #[inline(never)]
    fn change(&self, change: impl FnOnce(&mut Slices)) -> Result<()> {
        self.allocator()
            .map_or(Ok(()), |allocator| self.slices.change(&allocator.0.pools, change).1)
    }

    /// Fails with the reason if a slice has ended, or is not from this arena.
    pub fn check(&self, slice: Slice) -> Result<()> {
        self.slices.0.lock().locate(&slice).map(drop)
    }

    /// Whether `free` would take it, for bindings that retire several things or none.
    #[doc(hidden)]
    pub fn check_freeable(&self, slice: Slice) -> Result<()> {
        self.slices.0.lock().check_freeable(&slice).map(drop)
    }

    /// A slice's address for shaders. The arena needs `SHADER_DEVICE_ADDRESS` usage.
    pub fn device_address(&self, slice: Slice) -> Result<u64> {
        let address = self.slices.0.lock().locate(&slice)?.address;
        address
            .ok_or_else(|| state!("only an arena with SHADER_DEVICE_ADDRESS usage has addresses"))
    }

    /// Counts its buffers and slices. It fails once the arena is closed.
    pub fn statistics(&self) -> Result<ArenaStatistics> {
        let slices = self.slices.0.lock();
        slices.check_open().map(|()| slices.statistics())
    }

    /// Ends every slice and destroys the buffers, but for what a batch or a retirement still holds.
    /// A second call does nothing.
    pub fn close(&self) -> Result<()> {
        let closed = self.change(Slices::close);
        self.allocator().into_iter().for_each(|allocator| allocator.0.arenas.remove(self.id));
        closed
    }
}
