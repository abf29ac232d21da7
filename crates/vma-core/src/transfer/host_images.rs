//! Textures that the host fills as they are created, with no staging, queue or wait.
//!
//! Only a new image is filled so, since no work on the queue can be using it.

use ash::vk::{self, ImageLayout as Layout};

use super::texels::Texels;
use crate::allocator::Allocator;
use crate::device::{ImageInfo, Shape};
use crate::error::Result;
use crate::flags::AllocationFlags as Flags;
use crate::handles::ResourceId;
use crate::options::AllocationOptions;
use crate::pool::Pin;
use crate::strided::Strided;

/// An array with strides is packed in pieces of about this size.
const PIECE: u64 = 1 << 20;

impl Allocator {
    /// A checked image as it must be created for `fill_on_host`, if it loses nothing by that.
    pub(super) fn for_host_copy(
        &self,
        info: &ImageInfo,
        options: &AllocationOptions,
        layout: Layout,
    ) -> Option<ImageInfo> {
        let changed = self.device().for_host_copy(info, layout)?;
        // Images that share memory agree on its contents only if their usages are the same.
        let is_shared = options.flags.intersects(Flags::CAN_ALIAS | Flags::DONT_BIND)
            || options.is_external()
            || options.pool.is_some_and(|id| {
                self.0.pools.pool(id).is_ok_and(|pool| !pool.handle_types().is_empty())
            });
        if is_shared {
            return None;
        }
        let place = |info: &ImageInfo| {
            let shape = Shape::Image(info.clone());
            let needs = self.device().needs_of(&shape).ok()?.memory;
            let first = self.first_type(options, needs.memory_type_bits, shape.is_used_by_device());
            Some((first.ok()?, needs.size))
        };
        // The usage may keep it to mappable memory, which can be a small BAR or the host's own.
        let ((usual_type, usual_size), (memory_type, size)) = (place(info)?, place(&changed)?);
        let is_as_good =
            memory_type == usual_type || self.0.types.stands_in(memory_type, usual_type);
        (is_as_good && size <= usual_size).then_some(changed)
    }

    /// Puts a new image from `for_host_copy` in `layout`, and writes regions whose data has their size.
    pub(super) fn fill_on_host(
        &self,
        (id, info): (ResourceId, &ImageInfo),
        layout: Layout,
        regions: &[(Texels, Strided)],
    ) -> Result<()> {
        let _in_use = self.0.in_use.share();
        let (mut pool, found) = self.0.pools.find_usable(id.into())?;
        let key = found.resource.unwrap_or_default();
        let target = (pool.resources[key as usize].handle.typed(), layout);
        let pin = pool.pin_range(found.slot, Some(key), Pin::Batch);
        drop(pool);
        let filled = self.device().transition_on_host(target, info.whole()).and_then(|()| {
            regions.iter().try_for_each(|(texels, data)| self.write_on_host(target, texels, *data))
        });
        if filled.is_ok()
            && let Ok(mut pool) = self.0.pools.pool(pin.pool)
        {
            pool.resources[key as usize].layout = Some(layout);
        }
        self.0.pools.unpin_all([pin]);
        filled
    }

    fn write_on_host(
        &self,
        target: (vk::Image, Layout),
        texels: &Texels,
        data: Strided,
    ) -> Result<()> {
        let (device, total, slice) = (self.device(), texels.size(), texels.slice_size());
        if let Some(first) = data.packed() {
            // SAFETY: the region has been checked, and the data is of its size.
            return unsafe { device.copy_on_host(target, texels.copy(0..total, 0), first) };
        }
        let (mut piece, mut done) = (Vec::new(), 0);
        while done < total {
            // A copy is of whole slices, or of rows of one.
            let (left, unit) = match slice <= PIECE {
                true => (total - done, slice),
                false => (slice - done % slice, texels.row_size()),
            };
            let bytes = done..done + left.min((PIECE / unit).max(1) * unit);
            done = bytes.end;
            piece.resize((bytes.end - bytes.start) as usize, 0);
            data.slice(bytes.clone()).copy_to_slice(&mut piece);
            // SAFETY: the piece has the bytes of just this part of the region.
            unsafe { device.copy_on_host(target, texels.copy(bytes, 0), piece.as_ptr()) }?;
        }
        Ok(())
    }
}
