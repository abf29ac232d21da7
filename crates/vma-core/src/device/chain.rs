//! A caller's `pNext` chain.

use std::ffi::c_void;

use ash::vk;

/// A chain that its creator has promised is valid for as long as it is used; possibly empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Chain(*const c_void);

// SAFETY: a chain is only read, and `new` requires that nothing changes it meanwhile.
unsafe impl Send for Chain {}
// SAFETY: as above.
unsafe impl Sync for Chain {}

impl Chain {
    /// # Safety
    ///
    /// `first` must be null, or a valid chain that stays unchanged while the result is used.
    pub unsafe fn new(first: *const c_void) -> Self {
        Self(first)
    }

    pub fn as_ptr(self) -> *const c_void {
        self.0
    }

    pub fn is_empty(self) -> bool {
        self.0.is_null()
    }

    fn links(self) -> impl Iterator<Item = (*const c_void, vk::StructureType)> {
        let mut next = self.0;
        std::iter::from_fn(move || {
            // SAFETY: every structure of a valid chain begins with this header.
            let header = unsafe { next.cast::<vk::BaseInStructure>().as_ref() }?;
            Some((std::mem::replace(&mut next, header.p_next.cast()), header.s_type))
        })
    }

    /// Whether every structure is of one of these types.
    pub fn holds_only(self, types: &[vk::StructureType]) -> bool {
        self.links().all(|(_, found)| types.contains(&found))
    }

    pub fn find<T: vk::TaggedStructure + Copy>(self) -> Option<T> {
        let (link, _) = self.links().find(|&(_, found)| found == T::STRUCTURE_TYPE)?;
        // SAFETY: its `sType` says that it is a `T`.
        Some(unsafe { *link.cast::<T>() })
    }
}

/// Puts `$link` at the front of `$head`'s chain. Unlike ash's `push_next`, this writes to nothing
/// that the caller owns.
macro_rules! prepend {
    ($head:expr, $link:ident) => {{
        $link.p_next = $head.p_next as _;
        $head.p_next = (&raw const $link).cast();
    }};
}

pub(super) use prepend;
