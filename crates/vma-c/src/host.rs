//! Host memory that is handed to the program: handles and strings, from its callbacks if it has any.

use std::alloc::Layout;
use std::ffi::{CStr, c_char};
use std::ptr::NonNull;

use ash::vk;

use crate::outcome::{Failure, Result};

const NO_MEMORY: vk::Result = vk::Result::ERROR_OUT_OF_HOST_MEMORY;

#[derive(Clone, Copy)]
pub struct Host(Option<vk::AllocationCallbacks<'static>>);

impl Host {
    pub fn new(callbacks: Option<&vk::AllocationCallbacks<'static>>) -> Self {
        Self(
            callbacks.copied().filter(|all| all.pfn_allocation.is_some() && all.pfn_free.is_some()),
        )
    }

    /// `layout` is not empty.
    fn allocate(self, layout: Layout) -> Result<NonNull<u8>> {
        let scope = vk::SystemAllocationScope::OBJECT;
        // SAFETY: the caller's promise covers the callbacks.
        let memory = unsafe {
            match self.0.and_then(|all| Some((all.pfn_allocation?, all.p_user_data))) {
                Some((allocate, data)) => {
                    allocate(data, layout.size(), layout.align(), scope).cast()
                }
                None => std::alloc::alloc(layout),
            }
        };
        NonNull::new(memory).ok_or_else(|| Failure::answer(NO_MEMORY))
    }

    /// # Safety
    ///
    /// `memory` must come from `allocate` with this layout.
    unsafe fn free(self, memory: NonNull<u8>, layout: Layout) {
        // SAFETY: as stated.
        unsafe {
            match self.0.and_then(|all| Some((all.pfn_free?, all.p_user_data))) {
                Some((free, data)) => free(data, memory.as_ptr().cast()),
                None => std::alloc::dealloc(memory.as_ptr(), layout),
            }
        }
    }

    /// Makes an object, which is told its address.
    pub fn create<T>(self, make: impl FnOnce(NonNull<T>) -> Result<T>) -> Result<NonNull<T>> {
        const { assert!(size_of::<T>() > 0) };
        let place = self.allocate(Layout::new::<T>())?.cast::<T>();
        // SAFETY: it is new, and fits a `T`.
        unsafe {
            let made = make(place).inspect_err(|_| self.free(place.cast(), Layout::new::<T>()))?;
            place.write(made);
        }
        Ok(place)
    }

    /// # Safety
    ///
    /// `object` must come from `create`, and is not used again.
    pub unsafe fn destroy<T>(self, object: NonNull<T>) {
        // SAFETY: as stated.
        unsafe {
            object.drop_in_place();
            self.free(object.cast(), Layout::new::<T>());
        }
    }

    /// Copies a text behind its layout, since the program may put a NUL into it before freeing it.
    pub fn string(self, text: &str) -> Result<*mut c_char> {
        let layout = Layout::array::<u8>(text.len() + 1);
        let layout = layout.and_then(|bytes| Layout::new::<Layout>().extend(bytes));
        let (layout, _) = layout.map_err(|_| Failure::answer(NO_MEMORY))?;
        let header = self.allocate(layout)?.cast::<Layout>();
        // SAFETY: it has room for the layout, the text and a NUL.
        unsafe {
            header.write(layout);
            let copy = header.add(1).cast::<u8>().as_ptr();
            copy.copy_from_nonoverlapping(text.as_ptr(), text.len());
            copy.add(text.len()).write(0);
            Ok(copy.cast())
        }
    }

    /// # Safety
    ///
    /// `text` must be null, or come from `string`.
    pub unsafe fn free_string(self, text: *mut c_char) {
        let Some(text) = NonNull::new(text) else { return };
        // SAFETY: as stated.
        unsafe {
            let header = text.cast::<Layout>().sub(1);
            self.free(header.cast(), header.read());
        }
    }
}

/// A text that may be null.
///
/// # Safety
///
/// `text` must be null, or end in NUL and stay unchanged for `'a`.
pub unsafe fn text<'a>(text: *const c_char) -> Option<&'a CStr> {
    // SAFETY: as stated.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) })
}
