//! What `pyvma.Buffer` and `pyvma.Image` say of themselves.

use pyo3::prelude::*;
use vma_core::ImageInfo;

use crate::resources::{Buffer, Image};
use crate::values::member_or_number;

#[pymethods]
impl Buffer {
    /// The usage that was asked for.
    #[getter]
    fn usage(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        member_or_number(
            py,
            "BufferUsage",
            self.0.quick_call(vma_core::Allocator::buffer_info)?.usage.as_raw(),
        )
    }
}

impl Image {
    pub fn info(&self) -> PyResult<ImageInfo> {
        self.0.quick_call(vma_core::Allocator::image_info)
    }
}

#[pymethods]
impl Image {
    /// (width, height, depth) of level 0, in texels. A side that it does not have is 1.
    #[getter]
    fn extent(&self) -> PyResult<(u32, u32, u32)> {
        self.info().map(|info| (info.extent.width, info.extent.height, info.extent.depth))
    }

    /// Its Format, or the plain number of one that is newer than pyvma.
    #[getter]
    fn format(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        member_or_number(py, "Format", self.info()?.format.as_raw())
    }

    /// The number of mip levels.
    #[getter]
    fn mip_levels(&self) -> PyResult<u32> {
        Ok(self.info()?.mip_levels)
    }

    /// The number of array layers.
    #[getter]
    fn array_layers(&self) -> PyResult<u32> {
        Ok(self.info()?.array_layers)
    }

    /// The number of samples in a texel.
    #[getter]
    fn samples(&self) -> PyResult<u32> {
        Ok(self.info()?.samples.as_raw())
    }

    /// Its usage.
    #[getter]
    fn usage(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        member_or_number(py, "ImageUsage", self.info()?.usage.as_raw())
    }

    /// Its ImageTiling, or the plain number of an extension's.
    #[getter]
    fn tiling(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        member_or_number(py, "ImageTiling", self.info()?.tiling.as_raw())
    }

    /// The bytes from one row of level 0 to the next in memory; None unless the tiling is LINEAR.
    #[getter]
    fn row_pitch(&self) -> PyResult<Option<u64>> {
        self.0.quick_call(vma_core::Allocator::row_pitch)
    }
}
