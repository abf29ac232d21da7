//! Reading and writing the pointers that Vulkan calls carry: arrays, outputs and `pNext` chains.
//!
//! Entry points spell single pointers as references, which have the same ABI. Like any driver,
//! the simulator has to trust that the pointers it is given are what Vulkan says they are.

use std::ffi::{c_char, c_void};
use std::marker::PhantomData;
use std::mem::MaybeUninit;

use ash::vk::{self, TaggedStructure};

/// A pointer to a result, which the caller need not have initialised.
pub type Out<'a, T> = &'a mut MaybeUninit<T>;

/// # Safety
/// Unless it is null, `first` points at `count` values that outlive `'a`.
pub unsafe fn array<'a, T>(first: *const T, count: u32) -> &'a [T] {
    if first.is_null() || count == 0 {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(first, count as usize) }
}

/// Answers either half of Vulkan's count-then-fill idiom.
///
/// # Safety
/// `count` is writable. Unless `out` is null, it has room for `*count` values.
pub unsafe fn enumerate<T: Copy>(items: &[T], count: *mut u32, out: *mut T) -> vk::Result {
    let mut given = items.len();
    // SAFETY: the caller's promise.
    unsafe {
        if !out.is_null() {
            given = given.min(*count as usize);
            out.copy_from_nonoverlapping(items.as_ptr(), given);
        }
        count.write(given as u32);
    }
    if given < items.len() { vk::Result::INCOMPLETE } else { vk::Result::SUCCESS }
}

/// A fixed-size C string, cut at a character boundary if the text is too long.
pub fn c_string<const N: usize>(text: &str) -> [c_char; N] {
    let mut out = [0; N];
    let end = (0..N).rev().find(|&end| text.is_char_boundary(end)).unwrap_or(0);
    for (slot, byte) in out.iter_mut().zip(text[..end].bytes()) {
        *slot = byte as c_char;
    }
    out
}

/// A `pNext` chain.
#[derive(Clone, Copy)]
pub struct Chain<'a>(*mut vk::BaseOutStructure<'a>, PhantomData<&'a ()>);

impl<'a> Chain<'a> {
    /// # Safety
    /// `next` is null or heads a chain of Vulkan structures that outlive `'a`.
    pub unsafe fn new(next: *const c_void) -> Self {
        Self(next.cast_mut().cast(), PhantomData)
    }

    fn links(self) -> impl Iterator<Item = (vk::StructureType, *mut vk::BaseOutStructure<'a>)> {
        let mut next = self.0;
        let links = std::iter::from_fn(move || {
            let link = next;
            // SAFETY: every link starts with this header, by the promise made to `new`.
            let header = unsafe { link.as_ref() }?;
            next = header.p_next;
            Some((header.s_type, link))
        });
        // A chain that loops must not hang the driver.
        links.take(256)
    }

    pub fn types(self) -> impl Iterator<Item = vk::StructureType> {
        self.links().map(|(s_type, _)| s_type)
    }

    fn find<T: TaggedStructure>(self) -> Option<*mut T> {
        let (_, link) = self.links().find(|(s_type, _)| *s_type == T::STRUCTURE_TYPE)?;
        Some(link.cast())
    }

    pub fn get<T: TaggedStructure>(self) -> Option<&'a T> {
        // SAFETY: the structure's sType says that it is a `T`.
        self.find::<T>().map(|link| unsafe { &*link })
    }
}

/// A `pNext` chain of structures that the driver fills in.
pub struct OutChain<'a>(Chain<'a>);

impl OutChain<'_> {
    /// # Safety
    /// As for [`Chain::new`], and nothing else is using the structures.
    pub unsafe fn new(next: *mut c_void) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { Chain::new(next) })
    }

    pub fn fill<T: TaggedStructure>(&mut self, fill: impl FnOnce(&mut T)) {
        if let Some(link) = self.0.find::<T>() {
            // SAFETY: the sType says that it is a `T`, and `new` was promised exclusive use.
            fill(unsafe { &mut *link });
        }
    }
}
