//! Allocating in a pool's model: a refusal must be true, and an eviction needed and the cheapest.

use vma_core::ash::vk::{self, MemoryPropertyFlags as Property};
use vma_core::{
    Algorithm, Allocation, AllocationFlags as Flags, AllocationOptions, BufferInfo, Error,
    ImageInfo, Requirements, ResourceId, ResourceKind as Kind, Result,
};

use super::operation::{Ask, Form};
use super::pool::{Entry, Run};
use super::setup::MEMORY_TYPE;
use super::space::{Extent, Space};
use super::wishes::Wishes;

/// With more allocations than this, eviction need not find the very cheapest.
const SMALL_POOL: usize = 40;
/// Blocks grow to this unless the caller says otherwise.
const LARGEST_BLOCK: u64 = 256 << 20;
/// Eviction comes before spending a memory object on less than this.
const TINY: u64 = 256 << 10;

impl Run<'_> {
    fn cheapest_eviction(&self, wanted: Extent) -> Option<u64> {
        let in_block = |(memory, space): (vk::DeviceMemory, Space)| {
            let old =
                self.live.iter().filter(|entry| entry.memory == memory && self.may_evict(entry));
            let offsets: Vec<_> = old.map(|entry| entry.extent.offset).collect();
            // A linear block is sure to be of use only when all of it can go, and has no upper stack.
            let is_stuck = space.algorithm == Algorithm::Linear
                && (offsets.len() < space.extents.len() || self.setup.max_blocks() == Some(1));
            space.cheapest_eviction(wanted, |offset| !is_stuck && offsets.contains(&offset))
        };
        self.shared_spaces().into_iter().filter_map(in_block).min()
    }

    /// Whether a new memory object would certainly serve.
    fn may_grow(&self, wanted: Extent, wishes: &Wishes, blocks: usize) -> bool {
        let (flags, room) = (wishes.options.flags, self.room(MEMORY_TYPE));
        let fixed = self.setup.pool.as_ref().and_then(|pool| pool.block_size);
        let is_bounded = fixed.is_some() || self.setup.max_blocks().is_some();
        if flags.intersects(Flags::NEVER_ALLOCATE | Flags::WITHIN_BUDGET) {
            return false;
        }
        if wishes.needs_own_memory || !(is_bounded || flags.contains(Flags::CAN_BECOME_LOST)) {
            let may_evict = flags.contains(Flags::CAN_MAKE_OTHER_LOST) && !wishes.needs_own_memory;
            return wanted.size.max(if may_evict { TINY } else { 0 }) <= room;
        }
        let size = fixed.or(self.setup.allocator.preferred_block_size).unwrap_or(LARGEST_BLOCK);
        self.setup.max_blocks().is_none_or(|most| blocks < most)
            && size <= room
            && self.space(vk::DeviceMemory::null(), size).must_take(wanted)
    }

    /// Whether the memory type under test suits a request, where the model can know.
    fn is_suitable(&self, form: Form, wishes: &Wishes) -> Option<bool> {
        let bits = match form {
            Form::Bare => None,
            Form::Buffer => self.simulator?.profile().buffer_memory_type_bits,
            Form::Image => self.simulator?.profile().image_memory_type_bits,
        };
        Some(
            bits.is_none_or(|bits| bits >> MEMORY_TYPE & 1 == 1)
                && (form == Form::Bare || !self.has(Property::LAZILY_ALLOCATED))
                && (self.pool.is_some() || self.has(wishes.required())),
        )
    }

    /// Makes bare memory or a resource, and binds that if the allocator was told not to.
    fn create(
        &self,
        form: Form,
        needs: Requirements,
        wishes: &Wishes,
        mut options: AllocationOptions,
    ) -> Result<(Allocation, Option<ResourceId>)> {
        if form == Form::Bare {
            return self.allocator.allocate(&needs, &options).map(|place| (place, None));
        }
        options.min_alignment = options.min_alignment.max(needs.alignment);
        let (is_unbound, next) = (options.flags.contains(Flags::DONT_BIND), std::ptr::null());
        if form == Form::Buffer {
            let mut info = BufferInfo::new(needs.size, vk::BufferUsageFlags::TRANSFER_DST);
            if wishes.is_addressed {
                info.usage |= vk::BufferUsageFlags2KHR::SHADER_DEVICE_ADDRESS;
            }
            if wishes.is_concurrent && self.simulator.is_some() {
                info.queue_families = vec![0, 1];
            }
            if self.has(Property::PROTECTED) {
                info.flags = vk::BufferCreateFlags::PROTECTED;
            } else {
                info.usage |= vk::BufferUsageFlags2KHR::VERTEX_BUFFER;
            }
            let made = self.allocator.create_buffer(&info, &options)?;
            if is_unbound {
                // SAFETY: the buffer is new and unbound.
                unsafe { self.allocator.bind_buffer(made.allocation.id, 0, made.handle, next) }
                    .unwrap();
            }
            return Ok((made.allocation, Some(made.id)));
        }
        let size = needs.size as u32;
        let extent = vk::Extent3D { width: size.min(64), height: size.div_ceil(64), depth: 1 };
        let mut info = ImageInfo::new(extent, vk::Format::R8_UNORM, vk::ImageUsageFlags::SAMPLED);
        if self.has(Property::PROTECTED) {
            info.flags = vk::ImageCreateFlags::PROTECTED;
        }
        let made = self.allocator.create_image(&info, &options)?;
        if is_unbound {
            // SAFETY: the image is new and unbound.
            unsafe { self.allocator.bind_image(made.allocation.id, 0, made.handle, next) }.unwrap();
        }
        Ok((made.allocation, Some(made.id)))
    }

    pub fn allocate(&mut self, ask: Ask) {
        let wishes = Wishes::new(&ask, self.allocator.device(), self.setup, !self.chain.is_empty());
        let mut options = wishes.options;
        options.pool = self.pool;
        #[cfg(unix)]
        if wishes.imports {
            use std::os::fd::AsFd;
            let exported = AllocationOptions::default()
                .memory_type_bits(1 << MEMORY_TYPE)
                .export(super::wishes::OPAQUE_FD);
            let needs = Requirements::new(ask.size(self.setup.block_size), 1);
            let Ok(source) = self.allocator.allocate(&needs, &exported) else { return };
            let descriptor = self.allocator.export_fd(source.id).unwrap();
            self.allocator.free(source.id).unwrap();
            // SAFETY: it is of this device, and of the size and type that will be asked for.
            let options = unsafe { options.import(vma_core::Import::Fd(descriptor.as_fd())) };
            return self.request(ask, &wishes, options);
        }
        self.request(ask, &wishes, options);
    }

    /// What a request asks for, and what the model expects of its place.
    fn describe(&self, ask: &Ask, options: &AllocationOptions) -> (Form, Requirements, Extent) {
        let (block, is_unpaged) = (self.setup.block_size, self.setup.ignores_granularity());
        let form = if is_unpaged && ask.form == Form::Image { Form::Buffer } else { ask.form };
        let (size, kind) = match form {
            Form::Bare if !is_unpaged => (ask.size(block), ask.kind),
            Form::Bare | Form::Buffer => (ask.size(block), Kind::Buffer),
            Form::Image => (ask.size(block).min(block), Kind::ImageOptimal),
        };
        let needs = Requirements::new(size, ask.alignment(block, false)).kind(kind);
        let flushes = self.has(Property::HOST_VISIBLE) && !self.has(Property::HOST_COHERENT);
        let atom = self.allocator.device().properties().limits.non_coherent_atom_size;
        let alignment = (needs.alignment.max(options.min_alignment))
            .max(self.setup.pool.as_ref().map_or(1, |pool| pool.min_alignment))
            .max(if flushes { atom } else { 1 });
        let kind = if options.flags.contains(Flags::CAN_ALIAS) { Kind::Unknown } else { kind };
        (form, needs, Extent { offset: 0, size, alignment, kind })
    }

    fn request(&mut self, ask: Ask, wishes: &Wishes, options: AllocationOptions) {
        let (flags, (form, needs, wanted)) = (options.flags, self.describe(&ask, &options));
        let (algorithm, is_single) = (self.setup.algorithm(), self.setup.max_blocks() == Some(1));
        // The driver may ask more for a resource than the model knows of.
        let is_exact = form == Form::Bare;
        let shares = is_exact && !wishes.needs_own_memory;
        let spaces = if is_exact { self.shared_spaces() } else { Vec::new() };
        let has_room = shares && spaces.iter().any(|(_, space)| space.must_take(wanted));
        let may_grow = is_exact && self.may_grow(wanted, wishes, spaces.len());
        let evicts = flags.contains(Flags::CAN_MAKE_OTHER_LOST);
        let cheapest = (shares && evicts && !has_room && !may_grow)
            .then(|| self.cheapest_eviction(wanted))
            .flatten();
        let (is_suitable, made_before) = (self.is_suitable(form, wishes), self.objects().made);

        let outcome = self.create(form, needs, wishes, options);
        let victims = self.lost_entries();
        let (place, resource) = match outcome {
            Ok(found) => found,
            Err(error) => {
                assert!(victims.is_empty(), "a failed request evicted {victims:?}");
                match error {
                    Error::State(_) if flags.contains(Flags::UPPER_ADDRESS) => {}
                    Error::NoMemoryType(_) if is_suitable != Some(true) => {}
                    Error::OutOfDeviceMemory(_) => {
                        assert!(!(has_room || may_grow), "{wanted:?} fits: {error}");
                        assert_eq!(cheapest, None, "eviction would make room for {wanted:?}");
                        self.tally.refusals += 1;
                    }
                    _ => panic!("{error}"),
                }
                return;
            }
        };
        let info = self.allocator.allocation_info(place.id).unwrap();
        assert_ne!(is_suitable, Some(false), "the memory type does not suit {options:?}");
        assert!(info.is_dedicated || !wishes.needs_own_memory);
        assert_eq!((info.name.as_deref(), info.user_data), (options.name, options.user_data));
        assert!(place.size == wanted.size || !is_exact && place.size > wanted.size);
        if self.objects().made != made_before {
            assert!(!flags.contains(Flags::NEVER_ALLOCATE));
            if flags.contains(Flags::WITHIN_BUDGET) {
                let heap = self.allocator.budgets()[0];
                assert!(heap.block_bytes <= heap.budget, "{heap:?}");
            }
        }
        if !victims.is_empty() {
            assert!(evicts && !has_room && !may_grow, "needless eviction");
            if algorithm == Algorithm::Linear && is_single {
                let ring = self.live.iter().filter(|entry| !entry.is_dedicated);
                let oldest = victims.iter().zip(ring).all(|(a, b)| a.id == b.id);
                assert!(oldest, "a ring evicts from its front");
            } else if is_exact && algorithm != Algorithm::Linear && self.live.len() <= SMALL_POOL {
                let margin = self.setup.allocator.debug_margin;
                let cost = victims.iter().map(|victim| victim.extent.size + margin);
                assert_eq!(Some(cost.sum()), cheapest, "for {wanted:?} in {spaces:?}");
            }
            self.bury(&victims);
        } else if shares
            && is_single
            && algorithm == Algorithm::Tlsf
            && flags.contains(Flags::STRATEGY_MIN_OFFSET)
        {
            let lowest = spaces.first().and_then(|(_, space)| space.lowest(wanted));
            assert_eq!(place.offset, lowest.unwrap_or(0));
        }
        // Dedicated memory is never lost: evicting it would make no room in any block.
        let is_losable = flags.contains(Flags::CAN_BECOME_LOST);
        self.tally.dedicated_losables += usize::from(is_losable && info.is_dedicated);
        self.live.push(Entry {
            id: place.id,
            form,
            resource,
            memory: place.memory,
            extent: Extent { offset: place.offset, size: place.size, ..wanted },
            seed: 0,
            touched: (is_losable && !info.is_dedicated).then(|| self.allocator.frame_index()),
            is_mapped: flags.contains(Flags::MAPPED),
            may_map: wishes.may_map(self.setup),
            is_dedicated: info.is_dedicated,
        });
        self.write(self.live.len() - 1);
    }
}
