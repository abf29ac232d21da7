//! What goes into one `vkAllocateMemory`. A structure in its chain counts as the option does.

use std::ffi::c_void;
#[cfg(unix)]
use std::os::fd::{BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;

use ash::vk::{
    self, ExternalMemoryHandleTypeFlags as HandleTypes, MemoryAllocateFlags as AllocateFlags,
    StructureType,
};

use super::resources::ZERO_INITIALIZE;
use super::{Chain, Handle};

/// Memory from elsewhere, to be adopted instead of allocated.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Import<'a> {
    /// An opaque file descriptor. It is duplicated, so the caller still owns it.
    #[cfg(unix)]
    Fd(BorrowedFd<'a>),
    /// An opaque Win32 handle, which the caller still owns.
    Win32Handle(vk::HANDLE),
    /// Host memory, which must outlive the allocation.
    HostPointer(NonNull<c_void>),
    #[cfg(not(unix))]
    #[doc(hidden)]
    Never(&'a std::convert::Infallible),
}

// SAFETY: the pointer is only handed to the driver, never read.
unsafe impl Send for Import<'_> {}
// SAFETY: as above.
unsafe impl Sync for Import<'_> {}

impl Import<'_> {
    pub(crate) fn handle_type(self) -> HandleTypes {
        match self {
            Self::Win32Handle(_) => HandleTypes::OPAQUE_WIN32,
            Self::HostPointer(_) => HandleTypes::HOST_ALLOCATION_EXT,
            _ => HandleTypes::OPAQUE_FD,
        }
    }
}

/// How a structure says what it imports.
#[derive(Clone, Copy)]
enum Source {
    /// Its first member is the handle type, or 0 for nothing.
    Typed,
    /// As `Typed`, but in numbers that resources do not declare through us.
    TypedNv,
    /// Its first member points to an object of these handle types, or is null for nothing.
    Object(u32),
    /// It always imports, and has no handle type.
    Always,
}

/// Every registered structure that imports memory. Those given by number are newer than ash.
const IMPORTS: [(StructureType, Source); 12] = [
    (StructureType::IMPORT_MEMORY_FD_INFO_KHR, Source::Typed),
    (StructureType::IMPORT_MEMORY_HOST_POINTER_INFO_EXT, Source::Typed),
    (StructureType::IMPORT_MEMORY_WIN32_HANDLE_INFO_KHR, Source::Typed),
    (StructureType::IMPORT_MEMORY_ZIRCON_HANDLE_INFO_FUCHSIA, Source::Typed),
    (StructureType::from_raw(1_000_374_000), Source::Typed), // NvSciBuf
    (StructureType::from_raw(1_000_602_000), Source::Typed), // a Metal handle
    (StructureType::IMPORT_MEMORY_WIN32_HANDLE_INFO_NV, Source::TypedNv),
    (StructureType::IMPORT_ANDROID_HARDWARE_BUFFER_INFO_ANDROID, Source::Object(1 << 10)),
    (StructureType::IMPORT_SCREEN_BUFFER_INFO_QNX, Source::Object(1 << 14)),
    (StructureType::from_raw(1_000_452_003), Source::Object(1 << 15)), // OpenHarmony
    (StructureType::IMPORT_METAL_BUFFER_INFO_EXT, Source::Object(0)),
    (StructureType::IMPORT_MEMORY_BUFFER_COLLECTION_FUCHSIA, Source::Always),
];

/// Everything that goes into one `vkAllocateMemory`. The fields hold what options have asked for;
/// the methods add what the chain says.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct MemoryRequest<'a> {
    pub size: u64,
    pub memory_type: u32,
    pub priority: f32,
    /// The only resource that may be bound to it.
    pub dedicated_to: Option<Handle>,
    pub export: HandleTypes,
    pub import: Option<Import<'a>>,
    /// What its resource cannot do without.
    pub flags: AllocateFlags,
    pub chain: Chain,
}

impl Chain {
    /// The handle type of each import in an allocate-info's chain.
    fn imports(self) -> impl Iterator<Item = HandleTypes> {
        let candidates = if self.is_empty() { &[][..] } else { &IMPORTS };
        candidates.iter().filter_map(move |&(structure, source)| {
            // SAFETY: `IMPORTS` gives the type of each structure's first member.
            let bits = unsafe {
                let typed = || self.first_member::<u32>(structure).filter(|&bits| bits != 0);
                match source {
                    Source::Typed => typed(),
                    Source::TypedNv => typed().map(|_| 0),
                    Source::Object(bits) => {
                        self.first_member::<usize>(structure).filter(|&at| at != 0).map(|_| bits)
                    }
                    Source::Always => (self.count(&[structure]) > 0).then_some(0),
                }
            };
            bits.map(HandleTypes::from_raw)
        })
    }

    pub(super) fn imported_fd(self) -> Option<vk::ImportMemoryFdInfoKHR<'static>> {
        self.find::<vk::ImportMemoryFdInfoKHR>().filter(|link| !link.handle_type.is_empty())
    }

    /// A descriptor of which the driver gets a duplicate, so that a failed call leaves it open.
    #[cfg(unix)]
    fn lent_fd(self) -> Option<vk::ImportMemoryFdInfoKHR<'static>> {
        self.imported_fd().filter(|link| link.fd >= 0 && self.fixed_part().imported_fd().is_none())
    }

    /// Ends a call that has succeeded. As in Vulkan, that takes the descriptor in its chain.
    #[inline]
    pub(crate) fn take_descriptor(self) {
        #[cfg(unix)]
        if !self.is_empty()
            && let Some(link) = self.lent_fd()
        {
            // SAFETY: it was open when imported, and a valid chain gives it up on success.
            drop(unsafe { OwnedFd::from_raw_fd(link.fd) });
        }
    }

    pub fn dedicated_to(self) -> Option<Handle> {
        let link = self.find::<vk::MemoryDedicatedAllocateInfo>()?;
        let handles = [Handle::Buffer(link.buffer), Handle::Image(link.image)];
        handles.into_iter().find(|handle| handle.as_raw() != 0)
    }
}

impl MemoryRequest<'_> {
    /// The handle types that the memory can be exported as.
    pub fn exports(&self) -> HandleTypes {
        let link = self.chain.find::<vk::ExportMemoryAllocateInfo>();
        link.map_or(self.export, |link| link.handle_types | self.export)
    }

    pub(super) fn imports(&self) -> impl Iterator<Item = HandleTypes> {
        self.import.map(Import::handle_type).into_iter().chain(self.chain.imports())
    }

    pub fn is_import(&self) -> bool {
        self.imports().next().is_some()
    }

    /// Whether the new memory holds bytes that the caller counts on: another's, or zeros.
    pub fn has_contents(&self) -> bool {
        self.is_import() || self.allocate_flags().contains(ZERO_INITIALIZE)
    }

    /// The handle types that resources must declare to be bound to the memory.
    pub fn handle_types(&self) -> HandleTypes {
        self.imports().fold(self.exports(), |all, one| all | one)
    }

    /// The flags that were asked for. The device adds `DEVICE_ADDRESS` wherever it can.
    pub fn allocate_flags(&self) -> AllocateFlags {
        let link = self.chain.find::<vk::MemoryAllocateFlagsInfo>();
        link.map_or(self.flags, |link| link.flags | self.flags)
    }

    /// The only resource that may be bound to the memory.
    pub fn sole_resource(&self) -> Option<Handle> {
        self.chain.dedicated_to().or(self.dedicated_to)
    }

    /// The descriptor that it imports, if we can put a duplicate in its place.
    #[cfg(unix)]
    pub(super) fn descriptor(&self) -> Option<(HandleTypes, BorrowedFd<'_>)> {
        if let Some(import @ Import::Fd(fd)) = self.import {
            return Some((import.handle_type(), fd));
        }
        // SAFETY: it is not -1, and is only duplicated, which fails cleanly if it is not open.
        self.chain
            .lent_fd()
            .map(|link| (link.handle_type, unsafe { BorrowedFd::borrow_raw(link.fd) }))
    }

    pub fn host_pointer(&self) -> Option<(HandleTypes, *mut c_void)> {
        if let Some(import @ Import::HostPointer(pointer)) = self.import {
            return Some((import.handle_type(), pointer.as_ptr()));
        }
        let link = self.chain.find::<vk::ImportMemoryHostPointerInfoEXT>()?;
        (!link.handle_type.is_empty()).then_some((link.handle_type, link.p_host_pointer))
    }

    /// Whether the chain asks for the address that the memory had in an earlier run.
    pub(super) fn is_replayed(&self) -> bool {
        let link = self.chain.find::<vk::MemoryOpaqueCaptureAddressAllocateInfo>();
        link.is_some_and(|link| link.opaque_capture_address != 0)
    }
}
