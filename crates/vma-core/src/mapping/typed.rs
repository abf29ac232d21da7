//! Device memory as slices of plain values, through `bytemuck`.

use std::ptr::NonNull;

use bytemuck::{AnyBitPattern, NoUninit, Pod};

use super::access::Mapping;
use crate::allocator::Allocator;
use crate::arena::AnyContents;
use crate::error::{Result, require};

impl Allocator {
    /// As [`write`](Self::write), for values with no padding. `offset` is in bytes.
    ///
    /// ```
    /// # use vma_core::{ash::vk, BufferInfo};
    /// # let device = vma_sim::Simulator::new(vma_sim::Profile::preset("mobile")?)?.open()?;
    /// # let allocator = vma_core::Allocator::new(&device, Default::default())?;
    /// let info = BufferInfo::new(16, vk::BufferUsageFlags::VERTEX_BUFFER);
    /// let buffer = allocator.create_buffer(&info, &Default::default())?;
    /// allocator.write_slice(buffer.id, 0, &[[0.0f32, 1.0], [2.0, 3.0]])?;
    /// let mut last = [0.0f32; 3];
    /// allocator.read_slice(buffer.id, 4, &mut last)?;
    /// assert_eq!(last, [1.0, 2.0, 3.0]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn write_slice<T: NoUninit>(
        &self,
        contents: impl Into<AnyContents>,
        offset: u64,
        values: &[T],
    ) -> Result<()> {
        self.write(contents, offset, bytemuck::cast_slice::<T, u8>(values))
    }

    /// As [`read`](Self::read), into values that any bytes make. `offset` is in bytes.
    pub fn read_slice<T: Pod>(
        &self,
        contents: impl Into<AnyContents>,
        offset: u64,
        values: &mut [T],
    ) -> Result<()> {
        self.read(contents, offset, bytemuck::cast_slice_mut(values))
    }
}

impl Mapping {
    /// As many whole values as fit.
    fn values<T>(&self) -> Result<NonNull<[T]>> {
        let (bytes, name) = (self.as_ptr(), std::any::type_name::<T>());
        require!(size_of::<T>() > 0, "{name} has no size");
        require!(
            bytes.cast::<T>().is_aligned(),
            "{name} needs an alignment of {}, which this mapping lacks; allocate with min_alignment",
            align_of::<T>()
        );
        Ok(NonNull::slice_from_raw_parts(bytes.cast(), bytes.len() / size_of::<T>()))
    }

    /// The mapped memory as whole values. It fails if the memory is not aligned for them.
    ///
    /// # Safety
    ///
    /// Nothing may change these bytes while the slice lives: not the device, another mapping, an
    /// alias, an importer, nor a call that writes or invalidates them. The allocator sees too few of
    /// those to rule them out.
    pub unsafe fn as_slice<T: AnyBitPattern>(&self) -> Result<&[T]> {
        // SAFETY: the memory is pinned and aligned, any bytes are a `T`, and the caller does the rest.
        self.values().map(|values| unsafe { values.as_ref() })
    }

    /// As [`as_slice`](Self::as_slice), for writing.
    ///
    /// ```
    /// # use vma_core::{ash::vk, AllocationFlags, AllocationOptions, BufferInfo};
    /// # let device = vma_sim::Simulator::new(vma_sim::Profile::preset("mobile")?)?.open()?;
    /// # let allocator = vma_core::Allocator::new(&device, Default::default())?;
    /// let info = BufferInfo::new(64, vk::BufferUsageFlags::UNIFORM_BUFFER);
    /// let options = AllocationOptions::default().flags(AllocationFlags::HOST_ACCESS_RANDOM);
    /// let buffer = allocator.create_buffer(&info, &options)?;
    /// let mut mapping = allocator.map(buffer.id)?;
    /// // SAFETY: nothing else has the new buffer.
    /// unsafe { mapping.as_mut_slice::<f32>() }?.fill(0.5);
    /// allocator.flush_whole(buffer.id)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Safety
    ///
    /// As `as_slice`, and nothing else may read or flush the bytes either.
    pub unsafe fn as_mut_slice<T: Pod>(&mut self) -> Result<&mut [T]> {
        // SAFETY: as in `as_slice`; a `Pod` also leaves no byte uninitialised.
        self.values().map(|mut values| unsafe { values.as_mut() })
    }
}
