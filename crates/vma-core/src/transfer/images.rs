//! Transfers to and from images. The device makes them, whatever the tiling and the memory, but
//! for those of `host_images`.

use ash::vk::{
    self, ImageAspectFlags as Aspect, ImageCreateFlags as Flags, ImageLayout as Layout,
    ImageUsageFlags as Usage, QueueFlags,
};

use super::batch::Batch;
use super::command::{Command, PinnedImage, Work};
use super::staging::LEAST_CHUNK;
use super::texels::{ImageRegion, Texels};
use super::ticket::{Readback, host_bytes};
use crate::allocator::Allocator;
use crate::device::{ImageInfo, Shape, can_enter};
use crate::error::{Error, Result, invalid, require, state};
use crate::handles::{Image, ResourceId};
use crate::options::AllocationOptions;
use crate::strided::Strided;
use crate::submission::{Demand, Direction, Download, Piece, Sink};

/// What a call does with the contents that an image has.
#[derive(Clone, Copy, PartialEq)]
enum Contents {
    /// It would make no sense without them.
    Needed,
    /// It keeps them if the layout is known.
    Kept,
}

/// The layout in which an image is most likely to be used first.
fn usual_layout(info: &ImageInfo) -> Layout {
    let usage = info.usage_of(info.aspects());
    let layouts = [
        (Usage::STORAGE, Layout::GENERAL),
        (Usage::SAMPLED, Layout::SHADER_READ_ONLY_OPTIMAL),
        (Usage::COLOR_ATTACHMENT, Layout::COLOR_ATTACHMENT_OPTIMAL),
        (Usage::DEPTH_STENCIL_ATTACHMENT, Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL),
    ];
    let suits = |one: &(Usage, Layout)| usage.contains(one.0) && info.is_described_by(one.1);
    layouts.into_iter().find(suits).map_or(Layout::GENERAL, |one| one.1)
}

fn check_describes(info: &ImageInfo, layout: Layout) -> Result<()> {
    require!(
        info.is_described_by(layout),
        "layout {layout:?} is not for every aspect of format {}; use one that is",
        info.format_name()
    );
    Ok(())
}

fn check_can_end_in(info: &ImageInfo, layout: Layout) -> Result<()> {
    require!(can_enter(layout), "an image cannot be put in layout {layout:?}");
    info.check_layout(layout).and_then(|()| check_describes(info, layout))
}

/// Refuses an image that no copy or blit takes, or that lacks a usage for `purpose`.
fn check_copyable(info: &ImageInfo, aspects: Aspect, needed: Usage, purpose: &str) -> Result<()> {
    let lacking = needed & !info.usage_of(aspects);
    if !lacking.is_empty() {
        return Err(state!(
            "{purpose} needs the image to have usage {lacking:?}; add that where you create it"
        ));
    }
    if info.samples != vk::SampleCountFlags::TYPE_1 {
        return Err(state!("{purpose} needs an image with one sample; resolve it into another"));
    }
    // A corner-sampled image's levels are of other sizes.
    if info.flags.intersects(Flags::SUBSAMPLED_EXT | Flags::CORNER_SAMPLED_NV) {
        return Err(state!(
            "{purpose} needs an image that is neither subsampled nor corner-sampled"
        ));
    }
    Ok(())
}

impl Batch {
    /// Checks what every call on an image needs, then what `check` does, and pins the image.
    fn open_image<R>(
        &mut self,
        id: ResourceId,
        contents: Contents,
        ends_in: Option<Layout>,
        check: impl FnOnce(&Self, &ImageInfo) -> Result<R>,
    ) -> Result<(PinnedImage, R)> {
        let allocator = self.allocator.clone();
        let (mut pool, found) = allocator.0.pools.find_usable(id.into())?;
        let key = found.resource.unwrap_or_default();
        let record = &pool.resources[key as usize];
        let (slot, handle, what) =
            (record.slot, record.handle.typed(), || pool.describe(record.slot));
        let Shape::Image(info) = &record.shape else {
            return Err(invalid!("this resource is not an image"));
        };
        let named =
            |error: Error| error.naming(pool.detail(slot).and_then(|it| it.labels.name.as_deref()));
        let checked = check(self, info).map_err(named)?;
        ends_in.map_or(Ok(()), |layout| check_can_end_in(info, layout)).map_err(named)?;
        self.check_access(&pool, slot, Some(&record.shape))?;
        if !record.is_bound {
            return Err(state!("the image in {} is not bound; bind it first", what()));
        }
        if info.flags.contains(Flags::SAMPLE_LOCATIONS_COMPATIBLE_DEPTH_EXT) {
            return Err(state!("only you know the sample locations that its transitions need"));
        }
        let layout = record.layout.unwrap_or(info.initial_layout);
        check_describes(info, layout).map_err(named)?;
        let has_contents = layout != Layout::UNDEFINED || self.laid_out.contains_key(&handle);
        if contents == Contents::Needed && !has_contents {
            return Err(state!(
                "the image in {} has no known layout, and so no contents; write to it, or set its \
                 layout to the one that your own commands left it in",
                what()
            ));
        }
        let (start, size) = (pool.node(slot).offset, pool.metadata.size_of(slot));
        let subject = PinnedImage {
            pool: pool.id,
            key,
            handle,
            whole: info.whole(),
            place: (pool.block_of(slot).memory, start..start + size),
            is_aliased: !record.owns_allocation || pool.is_aliased(slot),
            is_compressed: info.format_info().is_some_and(|format| format.compression.is_some()),
            initial_layout: info.initial_layout,
            usual_layout: usual_layout(info),
        };
        self.pin(&mut pool, slot, Some(key), 0..size).map(|()| (subject, checked))
    }

    fn push_image(&mut self, image: &PinnedImage, work: Work, ends_in: Option<Layout>) {
        self.laid_out.entry(image.handle).or_insert(self.calls);
        self.commands.push(Command::Image { image: Box::new(image.clone()), work, ends_in });
    }

    fn check_graphics(&self, purpose: &str) -> Result<()> {
        match self.family.all_have(QueueFlags::GRAPHICS) {
            true => Ok(()),
            false => Err(state!("{purpose} needs a graphics queue, and the device's is not one")),
        }
    }

    fn check_region(
        &self,
        info: &ImageInfo,
        region: &ImageRegion,
        way: Direction,
    ) -> Result<Texels> {
        let texels = info.texels(region)?;
        match way {
            Direction::Up => check_copyable(info, texels.aspect, Usage::TRANSFER_DST, "writing"),
            Direction::Down => check_copyable(info, texels.aspect, Usage::TRANSFER_SRC, "reading"),
        }?;
        if texels.aspect.intersects(Aspect::DEPTH | Aspect::STENCIL) {
            self.check_graphics("copying depth or stencil")?;
        }
        let steps = self.granularity().unwrap_or([1; 3]);
        require!(
            texels.keeps_to(steps),
            "the region breaks the queue's minImageTransferGranularity, {steps:?}; copy the whole \
             mip level"
        );
        Ok(texels)
    }

    /// The queue's `minImageTransferGranularity`, if the queue is ours.
    fn granularity(&self) -> Option<[u32; 3]> {
        self.allocator.device().transfer_granularity().filter(|_| !self.is_recorded())
    }

    /// Stages a region piece by piece. `each` gets a piece, where its bytes begin, and its copy.
    fn stage_texels(
        &mut self,
        texels: &Texels,
        direction: Direction,
        mut each: impl FnMut(&mut Self, Piece, u64, vk::BufferImageCopy) -> Result<()>,
    ) -> Result<()> {
        let (total, slice, mut done) = (texels.size(), texels.slice_size(), 0);
        // An offset must be a multiple of the block's size, and of 4.
        let block = u64::from(texels.format.block_size);
        let alignment = if block.is_power_of_two() { block.max(16) } else { block * 16 };
        let may_split = self.granularity() == Some([1; 3]);
        while done < total {
            let (wanted, unit) = match may_split {
                false => (total - done, texels.layer_size()),
                true if slice <= LEAST_CHUNK => (total - done, slice),
                true => (slice - done % slice, texels.row_size()),
            };
            let piece = self.stage(direction, Demand { wanted, unit, alignment })?;
            each(self, piece, done, texels.copy(done..done + piece.size, piece.offset))?;
            done += piece.size;
        }
        Ok(())
    }

    /// Copies tightly packed `data` into a region. The image needs `TRANSFER_DST` usage.
    ///
    /// The whole image ends in `layout`; by default in the one that it had, or if it had none in
    /// the one that its usage suggests. One whose [layout](Allocator::image_layout) is unknown is
    /// taken to be new, and what it held outside the region is lost.
    pub fn write_image(
        &mut self,
        id: ResourceId,
        region: &ImageRegion,
        data: &[u8],
        layout: Option<Layout>,
    ) -> Result<()> {
        self.write_image_strided(id, region, Strided::of(data), layout)
    }

    #[doc(hidden)]
    pub fn write_image_strided(
        &mut self,
        id: ResourceId,
        region: &ImageRegion,
        data: Strided,
        layout: Option<Layout>,
    ) -> Result<()> {
        self.step(|batch| {
            let (image, texels) = batch.open_image(id, Contents::Kept, layout, |batch, info| {
                let texels = batch.check_region(info, region, Direction::Up)?;
                texels.check_size(data.size())?;
                texels.check_depth(data, batch.allocator.device()).map(|()| texels)
            })?;
            batch.stage_texels(&texels, Direction::Up, |batch, piece, at, copy| {
                piece.put(batch.allocator.device(), data.slice(at..data.size()))?;
                batch.push_image(&image, Work::Write(piece.buffer, copy), layout);
                Ok(())
            })
        })
    }

    fn download_image<R>(
        &mut self,
        id: ResourceId,
        region: &ImageRegion,
        sink_for: impl FnOnce(&Self, &Texels) -> Result<(R, Sink)>,
    ) -> Result<R> {
        self.step(|batch| {
            let (image, texels) = batch.open_image(id, Contents::Needed, None, |batch, info| {
                batch.check_region(info, region, Direction::Down)
            })?;
            let (result, sink) = sink_for(batch, &texels)?;
            texels.check_size(sink.size())?;
            batch.stage_texels(&texels, Direction::Down, |batch, piece, at, copy| {
                batch.push_image(&image, Work::Read(piece.buffer, copy), None);
                batch.next.downloads.push(Download { piece, sink: sink.clone(), at });
                Ok(())
            })?;
            Ok(result)
        })
    }

    /// Reads a region, packed tightly. The image needs `TRANSFER_SRC` usage and a known layout,
    /// which it keeps.
    pub fn read_image(&mut self, id: ResourceId, region: &ImageRegion) -> Result<Readback> {
        self.download_image(id, region, |batch, texels| {
            Ok(Readback::of_slice(batch.ticket(), host_bytes(texels.size())?))
        })
    }

    /// # Safety
    ///
    /// As [`read_strided`](Self::read_strided).
    #[doc(hidden)]
    pub unsafe fn read_image_strided<T: Send + 'static>(
        &mut self,
        (id, region): (ResourceId, &ImageRegion),
        target: T,
        bytes: impl FnOnce(&mut T) -> Strided,
    ) -> Result<Readback<T>> {
        // SAFETY: the caller's promise.
        let made = unsafe { Readback::new(self.ticket(), target, bytes) };
        self.download_image(id, region, |_, _| Ok(made))
    }

    /// Fills each mip level after the first from the one before, in every layer. It filters
    /// linearly where the format allows, and else takes the nearest texel.
    ///
    /// The image needs both transfer usages and a format that can be blitted, and the queue must
    /// have graphics. `layout` is as for [`write_image`](Self::write_image).
    pub fn generate_mipmaps(&mut self, id: ResourceId, layout: Option<Layout>) -> Result<()> {
        use vk::FormatFeatureFlags as Can;
        self.step(|batch| {
            let (image, work) = batch.open_image(id, Contents::Needed, layout, |batch, info| {
                let (both, purpose) =
                    (Usage::TRANSFER_SRC | Usage::TRANSFER_DST, "generating mipmaps");
                check_copyable(info, info.aspects(), both, purpose)?;
                batch.check_graphics(purpose)?;
                let features = batch.allocator.device().format_features(info);
                if !features.contains(Can::BLIT_SRC | Can::BLIT_DST) || info.is_ycbcr() {
                    return Err(state!(
                        "this device cannot blit format {} with {:?} tiling; write each mip level \
                         yourself",
                        info.format_name(),
                        info.tiling
                    ));
                }
                let is_smooth = features.contains(Can::SAMPLED_IMAGE_FILTER_LINEAR)
                    && info.aspects() == Aspect::COLOR;
                let filter = if is_smooth { vk::Filter::LINEAR } else { vk::Filter::NEAREST };
                Ok(Work::Mipmaps(info.extent, filter))
            })?;
            batch.push_image(&image, work, layout);
            Ok(())
        })
    }

    /// Puts the whole image in `layout`. One whose layout is unknown is taken to be new.
    pub fn transition(&mut self, id: ResourceId, layout: Layout) -> Result<()> {
        self.step(|batch| {
            let (image, ()) = batch.open_image(id, Contents::Kept, Some(layout), |_, _| Ok(()))?;
            batch.push_image(&image, Work::Transition, Some(layout));
            Ok(())
        })
    }

    /// Whether it has a call on this image, which therefore has a layout for the later ones.
    #[doc(hidden)]
    pub fn lays_out(&self, image: vk::Image) -> bool {
        self.laid_out.contains_key(&image)
    }
}

impl Allocator {
    /// As [`create_image`](Self::create_image), with `TRANSFER_DST` usage added and `data` written
    /// to mip level 0 of every layer: all of that or nothing.
    ///
    /// With `VK_EXT_host_image_copy` the host writes a texture that loses nothing by it, and then
    /// nothing is submitted.
    pub fn create_image_with_data(
        &self,
        info: &ImageInfo,
        options: &AllocationOptions,
        data: &[u8],
    ) -> Result<Image> {
        self.create_image_with_strided(info, options, &[Strided::of(data)], false)
    }

    /// As [`create_image_with_data`](Self::create_image_with_data), and then
    /// [generates](Batch::generate_mipmaps) the other mip levels. It adds both transfer usages.
    pub fn create_image_with_mipmaps(
        &self,
        info: &ImageInfo,
        options: &AllocationOptions,
        data: &[u8],
    ) -> Result<Image> {
        self.create_image_with_strided(info, options, &[Strided::of(data)], true)
    }

    /// As [`create_image_with_data`](Self::create_image_with_data), with data for each mip level.
    pub fn create_image_with_levels(
        &self,
        info: &ImageInfo,
        options: &AllocationOptions,
        levels: &[&[u8]],
    ) -> Result<Image> {
        info.check_level_count(levels.len())?;
        let levels = Vec::from_iter(levels.iter().map(|level| Strided::of(level)));
        self.create_image_with_strided(info, options, &levels, false)
    }

    #[doc(hidden)]
    pub fn create_image_with_strided(
        &self,
        info: &ImageInfo,
        options: &AllocationOptions,
        levels: &[Strided],
        has_mipmaps: bool,
    ) -> Result<Image> {
        let is_read = has_mipmaps || options.movable == Some(true);
        let to_read = if is_read { Usage::TRANSFER_SRC } else { Usage::empty() };
        let info = info.with_usage(Usage::TRANSFER_DST | to_read);
        self.device().check(&Shape::Image(info.clone()))?;
        let region = |level| ImageRegion::default().mip_level(level).layer_count(info.array_layers);
        let levels = || (0..).map(region).zip(levels);
        let checked = levels().map(|(region, &data)| {
            let texels = info.texels(&region)?;
            texels.check_size(data.size()).map(|()| (texels, data))
        });
        let (checked, layout) = (checked.collect::<Result<Vec<_>>>()?, usual_layout(&info));
        // Blits need the queue anyway.
        let for_host = (!has_mipmaps).then(|| self.for_host_copy(&info, options, layout)).flatten();
        let (image, is_for_host) = match for_host.map(|info| self.create_image(&info, options)) {
            Some(Ok(image)) => (image, true),
            Some(Err(error)) if !error.is_out_of_memory() => return Err(error),
            // Without that usage it may have more memory types to choose from.
            _ => (self.create_image(&info, options)?, false),
        };
        if is_for_host {
            let filled = self.fill_on_host((image.id, &info), layout, &checked);
            // The driver may have failed to map the memory, which staging does not need.
            if filled.is_ok() || self.device().queue().is_none() {
                return self.unless_undone(image, filled);
            }
        }
        let filled = self.alone(|batch| {
            for (region, &data) in levels() {
                batch.write_image_strided(image.id, &region, data, None)?;
            }
            if has_mipmaps { batch.generate_mipmaps(image.id, None) } else { Ok(()) }
        });
        self.unless_undone(image, filled)
    }

    /// As [`Batch::write_image`], and waits for it.
    pub fn write_image(
        &self,
        id: ResourceId,
        region: &ImageRegion,
        data: &[u8],
        layout: Option<Layout>,
    ) -> Result<()> {
        self.write_image_strided(id, region, Strided::of(data), layout)
    }

    #[doc(hidden)]
    pub fn write_image_strided(
        &self,
        id: ResourceId,
        region: &ImageRegion,
        data: Strided,
        layout: Option<Layout>,
    ) -> Result<()> {
        self.alone(|batch| batch.write_image_strided(id, region, data, layout))
    }

    /// As [`Batch::read_image`], into `data`, which must have the region's
    /// [size](ImageInfo::region_size).
    pub fn read_image(&self, id: ResourceId, region: &ImageRegion, data: &mut [u8]) -> Result<()> {
        // SAFETY: a batch by itself has delivered or dropped its reads when it ends.
        let sink = unsafe { Sink::new(Strided::of_mut(data), None) };
        self.alone(|batch| batch.download_image(id, region, |_, _| Ok(((), sink))))
    }

    /// As [`Batch::generate_mipmaps`], and waits for it.
    pub fn generate_mipmaps(&self, id: ResourceId, layout: Option<Layout>) -> Result<()> {
        self.alone(|batch| batch.generate_mipmaps(id, layout))
    }

    /// As [`Batch::transition`], and waits for it.
    pub fn transition(&self, id: ResourceId, layout: Layout) -> Result<()> {
        self.alone(|batch| batch.transition(id, layout))
    }
}
