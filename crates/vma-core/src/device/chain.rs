//! `pNext` chains: reading a caller's, and making ours from it without writing to theirs.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use ash::vk::{self, StructureType, TaggedStructure};

use crate::error::{Result, invalid, require};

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

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_null()
    }

    /// Each structure's type, and the chain from it onward.
    fn links(self) -> impl Iterator<Item = (Self, StructureType)> {
        let mut next = self;
        std::iter::from_fn(move || {
            // SAFETY: every structure of a valid chain begins with this header.
            let header = unsafe { next.0.cast::<vk::BaseInStructure>().as_ref() }?;
            Some((std::mem::replace(&mut next, Self(header.p_next.cast())), header.s_type))
        })
    }

    /// Whether every structure is of one of these types.
    pub(super) fn holds_only(self, types: &[StructureType]) -> bool {
        self.links().all(|(_, found)| types.contains(&found))
    }

    /// How many structures are of one of these types.
    pub(super) fn count(self, types: &[StructureType]) -> usize {
        self.links().filter(|(_, found)| types.contains(found)).count()
    }

    pub fn find<T: TaggedStructure + Copy>(self) -> Option<T> {
        let (link, _) = self.links().find(|&(_, found)| found == T::STRUCTURE_TYPE)?;
        // SAFETY: its `sType` says that it is a `T`.
        Some(unsafe { *link.0.cast::<T>() })
    }

    /// The member after `pNext` in a structure, which may be one that ash lacks.
    ///
    /// # Safety
    ///
    /// That member must be a `T`.
    pub(super) unsafe fn first_member<T: Copy>(self, structure: StructureType) -> Option<T> {
        let (link, _) = self.links().find(|&(_, found)| found == structure)?;
        // SAFETY: the caller's promise. The header's size suits the alignment of any member.
        Some(unsafe { link.0.cast::<vk::BaseInStructure>().add(1).cast::<T>().read_unaligned() })
    }

    /// The part that cannot be changed: all from the first structure whose size we do not know.
    pub(super) fn fixed_part(self) -> Self {
        let unknown = self.links().find(|&(_, found)| size_of_structure(found).is_none());
        unknown.map(|(rest, _)| rest).unwrap_or_default()
    }

    /// Refuses a structure that appears twice.
    pub(super) fn check(self) -> Result<()> {
        let may_repeat = [
            StructureType::EXPORT_METAL_OBJECT_CREATE_INFO_EXT,
            StructureType::IMPORT_METAL_TEXTURE_INFO_EXT,
        ];
        // A structure newer than we know may be another exception.
        let known = self.links().filter(|&(_, found)| size_of_structure(found).is_some());
        for (rest, found) in known {
            require!(
                rest.count(&[found]) == 1 || may_repeat.contains(&found),
                "the pNext chain has {found:?} twice"
            );
        }
        Ok(())
    }
}

/// Room for any structure that `size_of_structure` knows.
#[repr(C)]
struct Link {
    header: vk::BaseInStructure<'static>,
    members: MaybeUninit<[u64; 4]>,
}

const fn fitting_size<T>() -> usize {
    const { assert!(size_of::<T>() <= size_of::<Link>() && align_of::<T>() <= align_of::<Link>()) };
    size_of::<T>()
}

/// For what extends an allocate-info or a buffer's or image's create-info.
fn size_of_structure(structure: StructureType) -> Option<usize> {
    macro_rules! sizes {
        ($($name:ident)*) => {
            match structure {
                $(vk::$name::STRUCTURE_TYPE => Some(fitting_size::<vk::$name>()),)*
                _ => None,
            }
        };
    }
    sizes! {
        DedicatedAllocationMemoryAllocateInfoNV ExportMemoryAllocateInfo ExportMemoryAllocateInfoNV
        ExportMemoryWin32HandleInfoKHR ExportMemoryWin32HandleInfoNV ExportMetalObjectCreateInfoEXT
        ImportAndroidHardwareBufferInfoANDROID ImportMemoryBufferCollectionFUCHSIA
        ImportMemoryFdInfoKHR ImportMemoryHostPointerInfoEXT ImportMemoryWin32HandleInfoKHR
        ImportMemoryWin32HandleInfoNV ImportMemoryZirconHandleInfoFUCHSIA ImportMetalBufferInfoEXT
        ImportScreenBufferInfoQNX MemoryAllocateFlagsInfo MemoryDedicatedAllocateInfo
        MemoryOpaqueCaptureAddressAllocateInfo MemoryPriorityAllocateInfoEXT

        BufferCollectionBufferCreateInfoFUCHSIA BufferDeviceAddressCreateInfoEXT
        BufferOpaqueCaptureAddressCreateInfo BufferUsageFlags2CreateInfoKHR
        DedicatedAllocationBufferCreateInfoNV ExternalMemoryBufferCreateInfo
        OpaqueCaptureDescriptorDataCreateInfoEXT VideoProfileListInfoKHR

        BufferCollectionImageCreateInfoFUCHSIA DedicatedAllocationImageCreateInfoNV
        ExternalFormatANDROID ExternalFormatQNX ExternalMemoryImageCreateInfo
        ExternalMemoryImageCreateInfoNV ImageCompressionControlEXT
        ImageDrmFormatModifierExplicitCreateInfoEXT ImageDrmFormatModifierListCreateInfoEXT
        ImageFormatListCreateInfo ImageStencilUsageCreateInfo ImageSwapchainCreateInfoKHR
        ImportMetalIOSurfaceInfoEXT ImportMetalTextureInfoEXT OpticalFlowImageFormatInfoNV
    }
}

/// The chain that goes to the driver: copies of the caller's structures, with ours among them or
/// in their place, and then the caller's `fixed_part`. While empty it allocates nothing.
pub(super) struct Outgoing {
    links: Vec<Link>,
    fixed: Chain,
}

impl Outgoing {
    #[inline]
    pub fn new(chain: Chain) -> Self {
        let mut this = Self { links: Vec::new(), fixed: chain };
        if !chain.is_empty() {
            this.fixed = chain.fixed_part();
            let sized =
                chain.links().map_while(|(at, found)| Some((at, size_of_structure(found)?)));
            // SAFETY: each is a structure of that size, which fits a link.
            this.links.extend(sized.map(|(at, size)| unsafe { Self::copy(at.0, size) }));
        }
        this
    }

    /// # Safety
    ///
    /// `from` must point to a Vulkan structure of `size` bytes, no more than a link has.
    unsafe fn copy(from: *const c_void, size: usize) -> Link {
        let mut link = Link { header: Default::default(), members: MaybeUninit::uninit() };
        // SAFETY: the caller's promise; both begin with the same header.
        unsafe { from.cast::<u8>().copy_to_nonoverlapping((&raw mut link).cast(), size) };
        link
    }

    /// Adds a structure, in place of the caller's of that type unless that is in the fixed part:
    /// see `unchangeable`. What it points to must last until the driver has been called.
    pub fn set<T: TaggedStructure>(&mut self, structure: T) {
        if self.fixed.count(&[T::STRUCTURE_TYPE]) == 0 {
            self.links.retain(|link| link.header.s_type != T::STRUCTURE_TYPE);
            // SAFETY: it is a Vulkan structure, and `fitting_size` compiles only if it fits.
            self.links
                .push(unsafe { Self::copy((&raw const structure).cast(), fitting_size::<T>()) });
        }
    }

    /// The first structure. It is valid until `self` is next changed or dropped.
    #[inline]
    pub fn link(&mut self) -> *const c_void {
        self.links.iter_mut().rev().fold(self.fixed.0, |next, link| {
            link.header.p_next = next.cast();
            std::ptr::from_mut(link).cast_const().cast()
        })
    }
}

/// The error for a structure in a chain's fixed part that lacks something.
pub(super) fn unchangeable(name: &str, lacking: impl std::fmt::Debug) -> crate::Error {
    invalid!(
        "the chain's {name} lacks {lacking:?}, and cannot be extended behind a structure that is \
         unknown here; add that to it, or put it first in the chain"
    )
}
