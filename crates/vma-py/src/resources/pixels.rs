//! An image's pixels: regions as keywords, arrays in and out, and the methods of `pyvma.Image`.

use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyInt, PyList, PyString, PyTuple};
use vma_core::ash::vk::{self, ImageAspectFlags as Aspect};
use vma_core::format::Numeric;
use vma_core::{ImageInfo, ImageRegion, Texels};

use crate::access::copied_array;
use crate::convert::{Bytes, Int, Keywords, Layout, U32, choose, each_keyword, layout_of};
use crate::errors::{exception, warn_of_mistake};
use crate::options::sides;
use crate::python;
use crate::resources::Image;

const ASPECTS: [(&str, Aspect); 6] = [
    ("color", Aspect::COLOR),
    ("depth", Aspect::DEPTH),
    ("stencil", Aspect::STENCIL),
    ("plane_0", Aspect::PLANE_0),
    ("plane_1", Aspect::PLANE_1),
    ("plane_2", Aspect::PLANE_2),
];

fn three_axes(what: &str, value: &Bound<'_, PyAny>, missing: u32) -> PyResult<[u32; 3]> {
    if value.is_instance_of::<PyInt>() {
        let message =
            format!("an image's {what} is a tuple of texels along each axis, not {value}");
        return Err(PyTypeError::new_err(message));
    }
    let sides = sides(value, what == "offset")?;
    if !(1..=3).contains(&sides.len()) {
        return Err(PyValueError::new_err(format!("an image's {what} has one to three numbers")));
    }
    Ok([0, 1, 2].map(|axis| sides.get(axis).copied().unwrap_or(missing)))
}

/// A region as a call gave it, and the layout to end in.
#[derive(Default)]
pub struct RegionArguments {
    pub region: ImageRegion,
    pub layout: Option<vk::ImageLayout>,
    has_layer_count: bool,
}

impl RegionArguments {
    fn of(Int(mip_level): U32, Int(layer): U32) -> Self {
        Self { region: ImageRegion::default().mip_level(mip_level).layer(layer), ..Self::default() }
    }

    /// Level 0 of every layer.
    fn first_level(info: &ImageInfo) -> Self {
        let region = ImageRegion::default().layer_count(info.array_layers);
        Self { region, layout: None, has_layer_count: true }
    }

    pub fn at(mut self, offset: Option<&Bound<'_, PyAny>>) -> PyResult<Self> {
        self.region.offset = offset.map_or(Ok([0; 3]), |offset| three_axes("offset", offset, 0))?;
        Ok(self)
    }

    pub fn with(mut self, keywords: Keywords, is_write: bool) -> PyResult<Self> {
        each_keyword(keywords, |name, value| {
            let region = &mut self.region;
            match name {
                "layer_count" | "offset" | "extent" | "aspect" if value.is_none() => {}
                "mip_level" => region.mip_level = value.extract::<U32>()?.0,
                "layer" => region.layer = value.extract::<U32>()?.0,
                "layer_count" => {
                    (region.layer_count, self.has_layer_count) = (value.extract::<U32>()?.0, true)
                }
                "offset" => region.offset = three_axes(name, value, 0)?,
                "extent" => region.extent = Some(three_axes(name, value, 1)?),
                "aspect" if value.is_instance_of::<PyString>() => {
                    region.aspect = choose(name, value.extract()?, &ASPECTS)?
                }
                "aspect" => region.aspect = Aspect::from_raw(value.extract::<U32>()?.0),
                "layout" if is_write => {
                    self.layout = value.extract::<Option<Layout>>()?.map(layout_of)
                }
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        Ok(self)
    }

    /// The region's `pyvma._arrays.Pixels`: how one of its layers looks as an array.
    fn describe<'py>(&self, py: Python<'py>, info: &ImageInfo) -> PyResult<Bound<'py, PyAny>> {
        let texels @ Texels { format, blocks, .. } =
            info.texels(&self.region).map_err(exception)?;
        let first = format.components[0];
        let is_opaque = format.compression.is_some() || format.packed > 0;
        let item = match format.packed {
            _ if format.compression.is_some() => 1,
            0 => first.bits / 8,
            bits => bits / 8,
        };
        let kind = match first.numeric {
            // NumPy has neither bfloat16 nor floats of 8 bits, so those go as their bits.
            _ if is_opaque || format.name.contains("FPENCODING") => 'u',
            Numeric::Sfloat => 'f',
            Numeric::Snorm | Numeric::Sscaled | Numeric::Sint | Numeric::Sfixed5 => 'i',
            _ => 'u',
        };
        let axes = (info.image_type.as_raw() as usize).min(2);
        let mut shape: Vec<_> = blocks[..=axes].iter().rev().copied().collect();
        shape.push((format.block_size / item).into());
        let channels: String =
            format.components.iter().map(|part| format!("{:?}", part.channel)).collect();
        let fields =
            (texels.format_name(), kind, item, shape, if is_opaque { "" } else { &channels });
        python::arrays::Pixels(py, fields)
    }

    /// What `pyvma._arrays.empty_pixels` takes, to make an array for the region.
    pub fn array_form<'py>(
        &self,
        py: Python<'py>,
        info: &ImageInfo,
    ) -> PyResult<Bound<'py, PyTuple>> {
        let layers = self.has_layer_count.then_some(self.region.layer_count);
        (self.describe(py, info)?, layers).into_pyobject(py)
    }

    /// The size of the region, checked before an object of that size is made.
    pub fn size_to_read(&self, info: &ImageInfo) -> PyResult<u64> {
        match info.region_size(&self.region).map_err(exception)? {
            size if size <= isize::MAX as u64 / 2 => Ok(size),
            size => Err(PyMemoryError::new_err(format!("{size} bytes are too many; read less"))),
        }
    }

    /// The bytes of data that suits the region. With no `layer_count`, data for every layer sets it.
    pub fn pixels(&mut self, info: &ImageInfo, data: &Bound<'_, PyAny>) -> PyResult<Bytes> {
        let mut counts = vec![self.region.layer_count];
        counts
            .extend((!self.has_layer_count && self.region.layer == 0).then_some(info.array_layers));
        let arguments = (data, self.describe(data.py(), info)?, counts);
        let (data, Int(count)): (Bound<'_, PyAny>, U32) =
            python::arrays::pack(data.py(), arguments)?.extract()?;
        self.region.layer_count = count;
        Bytes::source(&data)
    }
}

/// The data of a new image, level by level. It settles `mip_levels` unless that was given.
pub fn initial_levels(
    info: &mut ImageInfo,
    has_level_count: bool,
    data: Option<&Bound<'_, PyAny>>,
    mipmaps: bool,
) -> PyResult<Vec<Bytes>> {
    let list =
        data.filter(|data| data.is_instance_of::<PyList>() || data.is_instance_of::<PyTuple>());
    if mipmaps && (data.is_none() || list.is_some()) {
        return Err(PyTypeError::new_err(
            "mipmaps=True makes the other levels from data=, which must be the first level's alone",
        ));
    }
    let levels: Vec<_> = match list {
        Some(list) => list.try_iter()?.collect::<PyResult<_>>()?,
        None => data.cloned().into_iter().collect(),
    };
    let vk::Extent3D { width, height, depth } = info.extent;
    if !has_level_count && mipmaps {
        info.mip_levels = width.max(height).max(depth).max(1).ilog2() + 1;
    } else if !has_level_count && list.is_some() {
        info.mip_levels = u32::try_from(levels.len().max(1)).unwrap_or(u32::MAX);
    }
    let pixels = |(level, data): (u32, &Bound<'_, PyAny>)| {
        let mut request = RegionArguments::first_level(info);
        request.region.mip_level = level;
        request.pixels(info, data).inspect_err(|error| {
            let note = format!("in mip level {level}: a list has the data of each level");
            list.map(|list| error.add_note(list.py(), note));
        })
    };
    let bytes = (0..).zip(&levels).map(pixels).collect::<PyResult<_>>()?;
    list.map_or(Ok(()), |_| info.check_level_count(levels.len())).map_err(exception)?;
    Ok(bytes)
}

impl Image {
    /// Its handle, if a write would take it for new although the program may have drawn into it.
    pub fn may_lose_contents(
        &self,
        info: &ImageInfo,
        request: &RegionArguments,
    ) -> PyResult<Option<vk::Image>> {
        use vk::ImageUsageFlags as Usage;
        let drawn = Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT | Usage::STORAGE;
        let is_at_risk = self.0.has_shown_handle()
            && info.usage.intersects(drawn)
            && info.texels(&request.region).is_ok_and(|texels| !texels.is_everything)
            && self.0.quick_call(vma_core::Allocator::image_layout)?.is_none();
        is_at_risk.then(|| Ok(self.0.quick_call(vma_core::Allocator::image)?.handle)).transpose()
    }

    pub fn warn_of_loss(py: Python<'_>) -> PyResult<()> {
        warn_of_mistake(
            py,
            "this image has no known layout, so writing a part of it discards the rest; set \
             image.layout to the one that your commands left it in, or to UNDEFINED if it is new",
        )
    }

    fn read_into(&self, py: Python<'_>, region: &ImageRegion, target: &mut [u8]) -> PyResult<()> {
        self.0.call(py, |core, id| core.read_image(id, region, target))
    }

    fn copy_out<'py>(
        &self,
        py: Python<'py>,
        request: &RegionArguments,
    ) -> PyResult<Bound<'py, PyAny>> {
        let array = python::arrays::empty_pixels(py, request.array_form(py, &self.info()?)?)?;
        let bytes = Bytes::writable(&array)?;
        // SAFETY: the export is writable, and nothing else has the array yet.
        self.read_into(py, &request.region, unsafe { bytes.as_ptr().as_mut() }).map(|()| array)
    }
}

#[pymethods]
impl Image {
    /// Copy pixels in and wait: bytes packed tightly, an array of the format's type, or a Pillow
    /// image. The image needs TRANSFER_DST usage.
    ///
    /// The keywords are `ImageRegion`'s, and the `layout` to end in. By default that is the one that
    /// it had, or at first the one that its usage suggests.
    #[pyo3(signature = (data, mip_level = Int(0), layer = Int(0), **region), text_signature = "($self, data, mip_level=0, layer=0, **region)")]
    fn write(
        &self,
        data: &Bound<'_, PyAny>,
        mip_level: U32,
        layer: U32,
        region: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<()> {
        let (mut request, info) =
            (RegionArguments::of(mip_level, layer).with(region, true)?, self.info()?);
        let bytes = request.pixels(&info, data)?;
        if self.may_lose_contents(&info, &request)?.is_some() {
            Self::warn_of_loss(data.py())?;
        }
        let RegionArguments { region, layout, .. } = request;
        self.0.call(data.py(), |core, id| {
            core.write_image_strided(id, &region, bytes.strided(), layout)
        })
    }

    /// Copy pixels out, packed tightly. The image needs TRANSFER_SRC usage and a known `layout`.
    ///
    /// The keywords are `ImageRegion`'s.
    #[pyo3(signature = (mip_level = Int(0), layer = Int(0), **region), text_signature = "($self, mip_level=0, layer=0, **region)")]
    fn read<'py>(
        &self,
        py: Python<'py>,
        mip_level: U32,
        layer: U32,
        region: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let request = RegionArguments::of(mip_level, layer).with(region, false)?;
        let (region, size) = (request.region, request.size_to_read(&self.info()?)?);
        PyBytes::new_with(py, size as usize, |target| self.read_into(py, &region, target))
    }

    /// As `read`, into a new array of the format's type and of shape (height, width, channels).
    ///
    /// A 3D image's depth comes first, as does `layer_count` if it is given.
    #[pyo3(signature = (mip_level = Int(0), layer = Int(0), **region), text_signature = "($self, mip_level=0, layer=0, **region)")]
    fn to_numpy<'py>(
        &self,
        py: Python<'py>,
        mip_level: U32,
        layer: U32,
        region: Option<&Bound<'_, PyDict>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        self.copy_out(py, &RegionArguments::of(mip_level, layer).with(region, false)?)
    }

    /// A copy of mip level 0, for `numpy.asarray`. If there are several layers, they come first.
    #[pyo3(signature = (dtype = None, copy = None))]
    fn __array__<'py>(
        &self,
        py: Python<'py>,
        dtype: Option<Bound<'py, PyAny>>,
        copy: Option<bool>,
    ) -> PyResult<Bound<'py, PyAny>> {
        copied_array(dtype, copy, "an image's pixels can only be copied", || {
            let info = self.info()?;
            let has_layer_count = info.array_layers > 1;
            self.copy_out(
                py,
                &RegionArguments { has_layer_count, ..RegionArguments::first_level(&info) },
            )
        })
    }

    /// Fill each mip level after the first by shrinking the one before, in every layer, and wait.
    ///
    /// The image needs both transfer usages, and a format that the device can blit.
    #[pyo3(signature = (*, layout = None))]
    fn generate_mipmaps(&self, py: Python<'_>, layout: Option<Layout>) -> PyResult<()> {
        self.0.call(py, |core, id| core.generate_mipmaps(id, layout.map(layout_of)))
    }

    /// Put the whole image in a layout, and wait. With no known `layout` it is taken to be new.
    fn transition(&self, py: Python<'_>, layout: Layout) -> PyResult<()> {
        self.0.call(py, |core, id| core.transition(id, layout_of(layout)))
    }
}
