//! `VmaAllocationCreateInfo` as the core's options.

use std::ffi::c_void;
use std::ptr::NonNull;

use ash::vk::{self, Result as Code};
use vma_core::vma_compat::Key;
use vma_core::{AllocationFlags as Flags, AllocationOptions, MemoryUsage};

use crate::allocator::Allocator;
use crate::outcome::{Failure, Result, given};

pub const COPY_STRING: u32 = 0x20;
const HOST_ACCESS: Flags = Flags::HOST_ACCESS_SEQUENTIAL_WRITE
    .union(Flags::HOST_ACCESS_RANDOM)
    .union(Flags::HOST_ACCESS_ALLOW_TRANSFER_INSTEAD);
pub const STRATEGIES: Flags =
    Flags::STRATEGY_MIN_MEMORY.union(Flags::STRATEGY_MIN_TIME).union(Flags::STRATEGY_MIN_OFFSET);
/// VMA 3 has no lost allocations, and ignores their bits.
const KNOWN: Flags =
    Flags::all().difference(Flags::CAN_BECOME_LOST).difference(Flags::CAN_MAKE_OTHER_LOST);

/// `VmaAllocationCreateInfo` up to version 3.3.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct CreateInfo {
    pub flags: u32,
    usage: u32,
    required: vk::MemoryPropertyFlags,
    preferred: vk::MemoryPropertyFlags,
    memory_type_bits: u32,
    pub pool: Option<Key>,
    pub user_data: *mut c_void,
    priority: f32,
}

/// The same from version 3.4.
#[repr(C)]
struct Extended {
    first: CreateInfo,
    min_alignment: u64,
}

/// A pointer to either.
pub type CreateInfoPointer = Option<NonNull<CreateInfo>>;

/// The flags among `known`, with only the lowest of several strategies.
#[inline(always)]
pub fn flags(bits: u32, known: Flags) -> Flags {
    let strategies = bits & STRATEGIES.bits();
    Flags::from_bits_retain(bits & known.bits() & !(strategies & strategies.wrapping_sub(1)))
}

/// VMA ignores most priorities, so one that is out of range is no error.
pub fn priority(given: f32) -> f32 {
    if given.is_nan() { 0.5 } else { given.clamp(0.0, 1.0) }
}

fn unsupported(why: &str) -> Failure {
    Failure::coded(Code::ERROR_FEATURE_NOT_PRESENT, why.into())
}

/// A request, in both forms.
pub struct Request {
    pub info: CreateInfo,
    pub options: AllocationOptions<'static>,
}

impl CreateInfo {
    #[inline(always)]
    pub fn read(pointer: CreateInfoPointer) -> Result<Self> {
        // SAFETY: the caller's promise.
        given(pointer).map(|pointer| unsafe { pointer.read() })
    }

    /// Only what bears on the choice of a memory type.
    #[inline(always)]
    pub fn wishes(&self) -> Result<AllocationOptions<'static>> {
        let usage = MemoryUsage::from_raw(self.usage).or(self.pool.map(|_| MemoryUsage::Unknown));
        Ok(AllocationOptions::default()
            .memory_usage(usage.ok_or_else(|| Failure::misuse("the usage is no VmaMemoryUsage"))?)
            .flags(flags(self.flags, self.host_access()))
            .required(self.required)
            .preferred(self.preferred)
            .memory_type_bits(self.memory_type_bits))
    }

    #[inline(always)]
    fn is_automatic(&self) -> bool {
        self.pool.is_none() && self.usage >= MemoryUsage::Auto as u32
    }

    /// The `HOST_ACCESS` flags that count: VMA ignores them without an AUTO usage.
    #[inline(always)]
    fn host_access(&self) -> Flags {
        if self.is_automatic() { HOST_ACCESS } else { Flags::empty() }
    }

    pub fn check_not_automatic(&self) -> Result {
        if self.is_automatic() {
            return Err(unsupported(
                "an AUTO usage needs a buffer's or an image's create-info; give memory properties",
            ));
        }
        Ok(())
    }
}

impl Request {
    /// `more` joins the flags.
    #[inline(always)]
    pub fn new(allocator: &Allocator, pointer: CreateInfoPointer, more: Flags) -> Result<Self> {
        let info = CreateInfo::read(pointer)?;
        let mut options = info.wishes()?;
        options.flags |= flags(info.flags, KNOWN.difference(HOST_ACCESS)) | more;
        if let Some(extended) = pointer.filter(|_| allocator.has_min_alignment) {
            // SAFETY: the header has the member.
            options.min_alignment =
                unsafe { (*extended.cast::<Extended>().as_ptr()).min_alignment };
        }
        if info.flags & COPY_STRING == 0 {
            options.user_data = info.user_data.expose_provenance() as u64;
        }
        // All the memory of a custom pool has the pool's priority.
        let has_priority = allocator.has_priorities && info.pool.is_none();
        options.priority = has_priority.then(|| priority(info.priority));
        options.pool = info.pool.map(|pool| allocator.vma.pool(pool)).transpose()?;
        if options.flags.contains(Flags::DEDICATED_MEMORY) | allocator.always_dedicates {
            options.flags |= dedication(allocator, options.flags, options.pool)?;
        }
        Ok(Self { info, options })
    }

    /// Gives VMA's code to flags that do not go together, or with the pool.
    #[cold]
    pub fn failure(flags: Flags, error: vma_core::Error) -> Failure {
        match error {
            vma_core::Error::InvalidArgument(why) if flags.contains(Flags::UPPER_ADDRESS) => {
                unsupported(&why)
            }
            other => other.into(),
        }
    }

    /// Adds a `pMemoryAllocateNext`.
    #[inline(always)]
    pub fn next(self, chain: *const c_void) -> Self {
        // SAFETY: the caller's promise.
        Self { options: unsafe { self.options.next(chain) }, ..self }
    }
}

/// Where VMA allows no dedicated memory, asking for it is an error, and the macro does nothing.
#[inline(never)]
fn dedication(
    allocator: &Allocator,
    flags: Flags,
    pool: Option<vma_core::PoolId>,
) -> Result<Flags> {
    let pool = pool.map(|id| allocator.core().pool_options(id)).transpose()?;
    let obstacle = match pool.and_then(|pool| pool.block_size) {
        _ if flags.contains(Flags::NEVER_ALLOCATE) => {
            "DEDICATED_MEMORY cannot go with NEVER_ALLOCATE"
        }
        Some(_) => "a pool with a blockSize has no dedicated memory",
        None => return Ok(Flags::DEDICATED_MEMORY),
    };
    match flags.contains(Flags::DEDICATED_MEMORY) {
        true => Err(unsupported(obstacle)),
        false => Ok(Flags::empty()),
    }
}
