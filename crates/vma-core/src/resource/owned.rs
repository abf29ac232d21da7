//! An optional handle that ends its allocation, buffer or image when it is dropped.

use crate::allocator::Allocator;
use crate::error::Result;
use crate::handles::Object;
use crate::pool::Found;
use crate::retire::After;

/// Owns an [`AllocationId`](crate::AllocationId) or a [`ResourceId`](crate::ResourceId), and keeps
/// its allocator alive. Dropping it frees at once, so [`retire`](Self::retire) it instead if the
/// device may still be using it. Memory that has a [`Mapping`](crate::Mapping) goes when that does.
///
/// ```
/// # use vma_core::{ash::vk, BufferInfo};
/// # let device = vma_sim::Simulator::new(vma_sim::Profile::preset("mobile")?)?.open()?;
/// # let allocator = vma_core::Allocator::new(&device, Default::default())?;
/// let info = BufferInfo::new(4096, vk::BufferUsageFlags::STORAGE_BUFFER);
/// let buffer = allocator.own(allocator.create_buffer(&info, &Default::default())?.id);
/// allocator.write(buffer.id(), 0, b"hello")?;
/// drop(buffer);
/// assert!(allocator.allocations().is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use = "dropping it frees what it owns"]
pub struct Owned<I: Copy + Into<Object>> {
    id: I,
    /// `None` once it owns nothing.
    allocator: Option<Allocator>,
}

impl<I: Copy + Into<Object>> Owned<I> {
    /// What it owns.
    pub fn id(&self) -> I {
        self.id
    }

    /// Gives up ownership, and frees nothing.
    #[must_use = "the id is needed to free it"]
    pub fn into_id(mut self) -> I {
        self.allocator = None;
        self.id
    }

    /// As [`Allocator::retire`]. After an error nothing has been freed, and the id is the caller's.
    pub fn retire(mut self, after: After) -> Result<()> {
        self.allocator.take().map_or(Ok(()), |allocator| allocator.retire(self.id, after))
    }
}

impl<I: Copy + Into<Object>> Drop for Owned<I> {
    fn drop(&mut self) {
        // There is nobody to tell of a view or of a damaged margin, and it must go anyway. It may
        // also have ended already, through a copy of its id or with its allocator.
        if let Some(Allocator(shared)) = &self.allocator
            && shared.free(self.id.into()).is_err()
            && let Ok((mut pool, Found { slot, .. })) = shared.pools.find_idle(self.id.into())
            && !pool.motion(slot).is_destination()
        {
            pool.free_when_unpinned(slot);
        }
    }
}

impl Allocator {
    /// A handle that frees an allocation, or destroys a buffer or an image, when it is dropped.
    pub fn own<I: Copy + Into<Object>>(&self, id: I) -> Owned<I> {
        Owned { id, allocator: Some(self.clone()) }
    }
}
