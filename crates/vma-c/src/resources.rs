//! Buffers and images: creating, aliasing, binding and destroying them. They are the program's own.

use std::ffi::c_void;

use ash::vk::{self, Result as Code};
use vma_core::AllocationFlags as Flags;
use vma_core::vma_compat::{Key, RawInfo, VmaAllocator};

use crate::allocations::{Info, REFUSED};
use crate::allocator::{Allocator, call};
use crate::options::{CreateInfo, CreateInfoPointer, Request};
use crate::outcome::{Failure, MISUSE, Out, Result, given, preset};

/// A create-info of either sort.
trait Description {
    type Handle: vk::Handle + Copy + Default;

    fn raw(&self) -> RawInfo<'_>;

    /// Takes one that is live or null.
    fn destroy(vma: &VmaAllocator, handle: Self::Handle);
}

type BufferInfo<'a> = vk::BufferCreateInfo<'a>;
type ImageInfo<'a> = vk::ImageCreateInfo<'a>;

impl Description for BufferInfo<'_> {
    type Handle = vk::Buffer;

    #[inline(always)]
    fn raw(&self) -> RawInfo<'_> {
        // SAFETY: the caller's promise.
        unsafe { RawInfo::buffer(self) }
    }

    #[inline(always)]
    fn destroy(vma: &VmaAllocator, buffer: vk::Buffer) {
        if buffer != vk::Buffer::null() {
            // SAFETY: the caller's promise.
            unsafe { vma.destroy_buffer(buffer) }
        }
    }
}

impl Description for ImageInfo<'_> {
    type Handle = vk::Image;

    #[inline(always)]
    fn raw(&self) -> RawInfo<'_> {
        // SAFETY: the caller's promise.
        unsafe { RawInfo::image(self) }
    }

    #[inline(always)]
    fn destroy(vma: &VmaAllocator, image: vk::Image) {
        if image != vk::Image::null() {
            // SAFETY: the caller's promise.
            unsafe { vma.destroy_image(image) }
        }
    }
}

/// Where creating puts the resource, its allocation and the information on that.
type Made<'a, H> = (Out<'a, H>, Out<'a, Option<Key>>, Out<'a, Info>);

#[inline(always)]
fn create<D: Description>(
    allocator: &Allocator,
    description: Option<&D>,
    request: impl FnOnce() -> Result<Request>,
    (handle, allocation, info): Made<D::Handle>,
) -> Result {
    let (handle, allocation) = (preset(handle, Default::default()), preset(allocation, None));
    let (handle, allocation, request) = (handle?, allocation?, request()?);
    let created = allocator.vma.create(given(description)?.raw(), &request.options);
    let (raw, made) = created.map_err(|error| Request::failure(request.options.flags, error))?;
    let resource = vk::Handle::from_raw(raw);
    let key = allocator.hand_out(made, &request, info);
    *allocation = Some(key.inspect_err(|_| D::destroy(&allocator.vma, resource))?);
    *handle = resource;
    Ok(())
}

fn create_alias<D: Description>(
    allocator: &Allocator,
    (allocation, offset): (Option<Key>, u64),
    description: Option<&D>,
    out: Out<D::Handle>,
) -> Result {
    let out = preset(out, Default::default())?;
    let raw = allocator.vma.create_alias(given(allocation)?, offset, given(description)?.raw())?;
    *out = vk::Handle::from_raw(raw);
    Ok(())
}

fn find_memory_type(
    allocator: &Allocator,
    description: Option<&impl Description>,
    create: CreateInfoPointer,
    out: Out<u32>,
) -> Result {
    let (out, mut info) = (preset(out, u32::MAX)?, CreateInfo::read(create)?);
    info.pool = None;
    let wishes = info.wishes()?;
    *out = allocator.vma.find_memory_type(given(description)?.raw(), &wishes)?;
    Ok(())
}

/// A bind that the device has no function for has a code of its own.
fn bound(allocator: &Allocator, key: Key, outcome: vma_core::Result<()>) -> Result {
    outcome.map_err(|error| match error {
        vma_core::Error::State(why) if allocator.vma.id(key).is_ok() => {
            Failure::coded(Code::ERROR_EXTENSION_NOT_PRESENT, why)
        }
        other => other.into(),
    })
}

/// Defines the functions of one sort of resource.
macro_rules! functions {
    ($info:ident, $handle:ty, $bind_method:ident: $create:literal, $create_dedicated:literal,
     $alias:literal, $find:literal, $bind:literal, $destroy:literal) => {
        const _: () = {
            #[unsafe(export_name = concat!("rs_", $create))]
            extern "C" fn create_plain(
                allocator: Option<&Allocator>,
                description: Option<&$info>,
                wishes: CreateInfoPointer,
                handle: Out<$handle>,
                allocation: Out<Option<Key>>,
                info: Out<Info>,
            ) -> Code {
                call(allocator, $create, REFUSED, |allocator| {
                    let request = || Request::new(allocator, wishes, Flags::empty());
                    create(allocator, description, request, (handle, allocation, info))
                })
            }

            #[unsafe(export_name = concat!("rs_", $create_dedicated))]
            extern "C" fn create_dedicated(
                allocator: Option<&Allocator>,
                description: Option<&$info>,
                wishes: CreateInfoPointer,
                next: *const c_void,
                handle: Out<$handle>,
                allocation: Out<Option<Key>>,
                info: Out<Info>,
            ) -> Code {
                call(allocator, $create_dedicated, REFUSED, |allocator| {
                    let request =
                        || Ok(Request::new(allocator, wishes, Flags::DEDICATED_MEMORY)?.next(next));
                    create(allocator, description, request, (handle, allocation, info))
                })
            }

            #[unsafe(export_name = concat!("rs_", $alias, "2"))]
            extern "C" fn alias(
                allocator: Option<&Allocator>,
                allocation: Option<Key>,
                offset: u64,
                description: Option<&$info>,
                out: Out<$handle>,
            ) -> Code {
                call(allocator, $alias, REFUSED, |allocator| {
                    create_alias(allocator, (allocation, offset), description, out)
                })
            }

            #[unsafe(export_name = concat!("rs_", $find))]
            extern "C" fn find(
                allocator: Option<&Allocator>,
                description: Option<&$info>,
                wishes: CreateInfoPointer,
                out: Out<u32>,
            ) -> Code {
                call(allocator, $find, REFUSED, |allocator| {
                    find_memory_type(allocator, description, wishes, out)
                })
            }

            #[unsafe(export_name = concat!("rs_", $bind, "2"))]
            extern "C" fn bind(
                allocator: Option<&Allocator>,
                allocation: Option<Key>,
                offset: u64,
                handle: $handle,
                next: *const c_void,
            ) -> Code {
                call(allocator, $bind, MISUSE, |allocator| {
                    let (key, vma) = (given(allocation)?, &allocator.vma);
                    // SAFETY: the caller's promise.
                    let outcome = unsafe { vma.$bind_method(key, offset, handle, next) };
                    bound(allocator, key, outcome)
                })
            }

            #[unsafe(export_name = concat!("rs_", $destroy))]
            extern "C" fn destroy(
                allocator: Option<&Allocator>,
                handle: $handle,
                allocation: Option<Key>,
            ) -> Code {
                call(allocator, $destroy, MISUSE, |allocator| {
                    $info::destroy(&allocator.vma, handle);
                    allocator.free(allocation)
                })
            }
        };
    };
}

functions! {
    BufferInfo, vk::Buffer, bind_buffer: "vmaCreateBuffer", "vmaCreateDedicatedBuffer",
    "vmaCreateAliasingBuffer", "vmaFindMemoryTypeIndexForBufferInfo", "vmaBindBufferMemory",
    "vmaDestroyBuffer"
}

functions! {
    ImageInfo, vk::Image, bind_image: "vmaCreateImage", "vmaCreateDedicatedImage",
    "vmaCreateAliasingImage", "vmaFindMemoryTypeIndexForImageInfo", "vmaBindImageMemory",
    "vmaDestroyImage"
}

#[unsafe(no_mangle)]
extern "C" fn rs_vmaCreateBufferWithAlignment(
    allocator: Option<&Allocator>,
    description: Option<&BufferInfo>,
    wishes: CreateInfoPointer,
    min_alignment: u64,
    handle: Out<vk::Buffer>,
    allocation: Out<Option<Key>>,
    info: Out<Info>,
) -> Code {
    call(allocator, "vmaCreateBufferWithAlignment", REFUSED, |allocator| {
        let request = || {
            let mut request = Request::new(allocator, wishes, Flags::empty())?;
            request.options.min_alignment = request.options.min_alignment.max(min_alignment);
            Ok(request)
        };
        create(allocator, description, request, (handle, allocation, info))
    })
}
