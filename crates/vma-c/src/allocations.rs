//! `VmaAllocation`: allocating bare memory, freeing it, and its information and labels.

use std::ffi::{c_char, c_void};
use std::ptr::{null, null_mut, with_exposed_provenance_mut};

use ash::vk::{self, Result as Code};
use vma_core::vma_compat::{Key, Place};
use vma_core::{Allocation, AllocationFlags as Flags, AllocationOptions, Requirements};

use crate::allocator::{Allocator, call};
use crate::host::text;
use crate::options::{COPY_STRING, CreateInfo, CreateInfoPointer, Request};
use crate::outcome::{Failure, MISUSE, Out, Result, array, given, out_array, preset};

pub const REFUSED: Code = Code::ERROR_INITIALIZATION_FAILED;

/// `VmaAllocationInfo`.
#[repr(C)]
pub struct Info {
    memory_type: u32,
    memory: vk::DeviceMemory,
    offset: u64,
    size: u64,
    mapped: *mut u8,
    user_data: *mut c_void,
    name: *const c_char,
}

impl Info {
    const NONE: Self = Self {
        memory_type: 0,
        memory: vk::DeviceMemory::null(),
        offset: 0,
        size: 0,
        mapped: null_mut(),
        user_data: null_mut(),
        name: null(),
    };

    #[inline(always)]
    fn new(
        Allocation { memory_type, memory, offset, size, .. }: Allocation,
        user_data: u64,
    ) -> Self {
        let user_data = with_exposed_provenance_mut(user_data as usize);
        Self { memory_type, memory, offset, size, user_data, ..Self::NONE }
    }

    #[inline(always)]
    fn of(place: &Place) -> Self {
        Self {
            mapped: place.address,
            name: place.name,
            ..Self::new(place.allocation, place.user_data)
        }
    }
}

/// `VmaAllocationInfo2`.
#[repr(C)]
struct Info2(Info, u64, vk::Bool32);

impl Allocator {
    /// Gives a new allocation its handle and its name, and tells of it. On failure it is freed.
    #[inline(always)]
    pub fn hand_out(&self, made: Allocation, request: &Request, info: Out<Info>) -> Result<Key> {
        let Some(key) = Key::of(made.id) else {
            self.core().free(made.id)?;
            return Err(Failure::answer(Code::ERROR_TOO_MANY_OBJECTS));
        };
        if request.info.flags & COPY_STRING != 0 {
            // SAFETY: the caller's promise.
            self.vma.set_name(key, unsafe { text(request.info.user_data.cast()) })?;
        }
        if let Some(info) = info {
            info.write(match request.info.flags & (COPY_STRING | Flags::MAPPED.bits()) {
                0 => Info::new(made, request.options.user_data),
                _ => Info::of(&self.vma.place(key)?),
            });
        }
        Ok(key)
    }

    #[inline(always)]
    pub fn free(&self, allocation: Option<Key>) -> Result {
        match allocation {
            Some(key) => Ok(self.vma.free(key)?),
            None => Ok(()),
        }
    }

    /// Allocates for no create-info of a resource.
    #[inline(always)]
    fn allocate_bare(
        &self,
        request: Result<Request>,
        out: Out<Option<Key>>,
        info: Out<Info>,
        allocate: impl FnOnce(&AllocationOptions) -> vma_core::Result<Allocation>,
    ) -> Result {
        let (out, request) = (preset(out, None)?, request?);
        request.info.check_not_automatic()?;
        let flags = request.options.flags;
        let made = allocate(&request.options).map_err(|error| Request::failure(flags, error))?;
        *out = Some(self.hand_out(made, &request, info)?);
        Ok(())
    }
}

/// Programs that name a pool often leave the memory types out.
#[inline(always)]
fn requirements(needs: &vk::MemoryRequirements, options: &AllocationOptions) -> Requirements {
    match needs.memory_type_bits {
        0 if options.pool.is_some() => Requirements::new(needs.size, needs.alignment),
        _ => Requirements::from(*needs),
    }
}

#[inline(always)]
fn allocate(
    allocator: &Allocator,
    needs: Option<&vk::MemoryRequirements>,
    request: Result<Request>,
    out: Out<Option<Key>>,
    info: Out<Info>,
) -> Result {
    let needs = needs.copied();
    allocator.allocate_bare(given(needs).and(request), out, info, |options| {
        allocator.vma.allocate(&requirements(&needs.unwrap_or_default(), options), options)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaAllocateMemory(
    allocator: Option<&Allocator>,
    needs: Option<&vk::MemoryRequirements>,
    create: CreateInfoPointer,
    out: Out<Option<Key>>,
    info: Out<Info>,
) -> Code {
    call(allocator, "vmaAllocateMemory", REFUSED, |allocator| {
        allocate(allocator, needs, Request::new(allocator, create, Flags::empty()), out, info)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaAllocateDedicatedMemory(
    allocator: Option<&Allocator>,
    needs: Option<&vk::MemoryRequirements>,
    create: CreateInfoPointer,
    next: *const c_void,
    out: Out<Option<Key>>,
    info: Out<Info>,
) -> Code {
    call(allocator, "vmaAllocateDedicatedMemory", REFUSED, |allocator| {
        let request = Request::new(allocator, create, Flags::DEDICATED_MEMORY);
        allocate(allocator, needs, request.map(|request| request.next(next)), out, info)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaAllocateMemoryForBuffer(
    allocator: Option<&Allocator>,
    buffer: vk::Buffer,
    create: CreateInfoPointer,
    out: Out<Option<Key>>,
    info: Out<Info>,
) -> Code {
    call(allocator, "vmaAllocateMemoryForBuffer", REFUSED, |allocator| {
        let request = Request::new(allocator, create, Flags::empty());
        // SAFETY: the caller's promise.
        allocator.allocate_bare(request, out, info, |options| unsafe {
            allocator.core().allocate_for_buffer(buffer, options)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaAllocateMemoryForImage(
    allocator: Option<&Allocator>,
    image: vk::Image,
    create: CreateInfoPointer,
    out: Out<Option<Key>>,
    info: Out<Info>,
) -> Code {
    call(allocator, "vmaAllocateMemoryForImage", REFUSED, |allocator| {
        let request = Request::new(allocator, create, Flags::empty());
        // SAFETY: the caller's promise.
        allocator.allocate_bare(request, out, info, |options| unsafe {
            allocator.core().allocate_for_image(image, options)
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaAllocateMemoryPages(
    allocator: Option<&Allocator>,
    needs: Option<&vk::MemoryRequirements>,
    create: CreateInfoPointer,
    count: usize,
    out: *mut Option<Key>,
    infos: *mut Info,
) -> Code {
    if count == 0 {
        return Code::SUCCESS;
    }
    call(allocator, "vmaAllocateMemoryPages", REFUSED, |allocator| {
        // SAFETY: the caller's promise.
        let (out, infos) = unsafe { (given(out_array(out, count))?, out_array(infos, count)) };
        out.iter_mut().for_each(|key| _ = key.write(None));
        let request = Request::new(allocator, create, Flags::empty())?;
        request.info.check_not_automatic()?;
        let (core, options) = (allocator.core(), &request.options);
        let pages = core.allocate_pages(count, &requirements(given(needs)?, options), options);
        let pages = pages.map_err(|error| Request::failure(options.flags, error))?;
        if pages.iter().any(|page| Key::of(page.id).is_none()) {
            pages.iter().try_for_each(|page| core.free(page.id))?;
            return Err(Failure::answer(Code::ERROR_TOO_MANY_OBJECTS));
        }
        let mut infos = infos.into_iter().flatten();
        for (key, page) in out.iter_mut().zip(pages) {
            key.write(Some(allocator.hand_out(page, &request, infos.next())?));
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaFreeMemory(allocator: Option<&Allocator>, allocation: Option<Key>) -> Code {
    call(allocator, "vmaFreeMemory", MISUSE, |allocator| allocator.free(allocation))
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaFreeMemoryPages(
    allocator: Option<&Allocator>,
    count: usize,
    allocations: *const Option<Key>,
) -> Code {
    call(allocator, "vmaFreeMemoryPages", MISUSE, |allocator| {
        // SAFETY: the caller's promise.
        let allocations = given(unsafe { array(allocations, count) })?;
        // Last first, which suits a stack. One bad handle does not keep the rest.
        allocations
            .iter()
            .rev()
            .map(|&key| allocator.free(key))
            .reduce(Result::and)
            .unwrap_or(Ok(()))
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetAllocationInfo(
    allocator: Option<&Allocator>,
    allocation: Option<Key>,
    out: Out<Info>,
) -> Code {
    call(allocator, "vmaGetAllocationInfo", MISUSE, |allocator| {
        let out = preset(out, Info::NONE)?;
        *out = Info::of(&allocator.vma.place(given(allocation)?)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetAllocationInfo2(
    allocator: Option<&Allocator>,
    allocation: Option<Key>,
    out: Out<Info2>,
) -> Code {
    call(allocator, "vmaGetAllocationInfo2", MISUSE, |allocator| {
        let out = preset(out, Info2(Info::NONE, 0, vk::FALSE))?;
        let place = allocator.vma.place(given(allocation)?)?;
        *out = Info2(Info::of(&place), place.memory_size, place.is_dedicated.into());
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaGetAllocationMemoryProperties(
    allocator: Option<&Allocator>,
    allocation: Option<Key>,
    out: Out<vk::MemoryPropertyFlags>,
) -> Code {
    call(allocator, "vmaGetAllocationMemoryProperties", MISUSE, |allocator| {
        let out = preset(out, Default::default())?;
        *out = allocator.vma.properties(given(allocation)?)?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaSetAllocationUserData(
    allocator: Option<&Allocator>,
    allocation: Option<Key>,
    user_data: *mut c_void,
) -> Code {
    call(allocator, "vmaSetAllocationUserData", MISUSE, |allocator| {
        let id = allocator.vma.id(given(allocation)?)?;
        Ok(allocator.core().set_user_data(id, user_data.expose_provenance() as u64)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaSetAllocationName(
    allocator: Option<&Allocator>,
    allocation: Option<Key>,
    name: *const c_char,
) -> Code {
    call(allocator, "vmaSetAllocationName", MISUSE, |allocator| {
        // SAFETY: the caller's promise.
        Ok(allocator.vma.set_name(given(allocation)?, unsafe { text(name) })?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaFindMemoryTypeIndex(
    allocator: Option<&Allocator>,
    memory_type_bits: u32,
    create: CreateInfoPointer,
    out: Out<u32>,
) -> Code {
    call(allocator, "vmaFindMemoryTypeIndex", Code::ERROR_FEATURE_NOT_PRESENT, |allocator| {
        let (out, mut info) = (preset(out, u32::MAX)?, CreateInfo::read(create)?);
        info.pool = None;
        info.check_not_automatic()?;
        let mut options = info.wishes()?;
        options.memory_type_bits = match options.memory_type_bits {
            0 => memory_type_bits,
            allowed => memory_type_bits & allowed,
        };
        // To the core, no bits would mean all of them.
        if options.memory_type_bits == 0 {
            return Err(Failure::answer(Code::ERROR_FEATURE_NOT_PRESENT));
        }
        *out = allocator.core().find_memory_type(&options)?;
        Ok(())
    })
}
