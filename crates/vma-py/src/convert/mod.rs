//! Python arguments as the core's types.

mod bytes;
mod keywords;

use std::ffi::c_void;
use std::time::Duration;

use pyo3::Borrowed;
use pyo3::exceptions::{PyOverflowError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyInt, PyTuple};
use vma_core::ash::vk;
use vma_core::{Algorithm, AllocationFlags, DefragmentationAlgorithm, PassOptions, ResourceKind};

pub use bytes::Bytes;
pub use keywords::{Keywords, bits, each_keyword, enumeration};

use crate::enums::{self, Class};
use crate::python;

/// An integer whose being out of range is a `ValueError`, not an `OverflowError`. A member of
/// any enum but `CLASS` draws a warning.
#[derive(Clone, Copy, Default)]
pub struct Int<T, const CLASS: Class = { enums::NUMBER }>(pub T);

pub type U32 = Int<u32>;
pub type U64 = Int<u64>;
pub type Flags = Int<u32, { enums::ALLOCATION_FLAGS }>;
pub type BufferUsage = Int<u64, { enums::BUFFER_USAGE }>;
pub type Format = Int<i32, { enums::FORMAT }>;
pub type HandleTypes = Int<u32, { enums::HANDLE_TYPE }>;
pub type Layout = Int<i32, { enums::IMAGE_LAYOUT }>;
pub type Tiling = Int<i32, { enums::IMAGE_TILING }>;
pub type ImageUsage = Int<u32, { enums::IMAGE_USAGE }>;
pub type Properties = Int<u32, { enums::MEMORY_PROPERTY }>;
pub type MemoryUsageNumber = Int<u32, { enums::MEMORY_USAGE }>;
pub type Kind = Int<u32, { enums::RESOURCE_KIND }>;

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl<const CLASS: Class> FromPyObject<'_, '_> for Int<$type, CLASS> {
            type Error = PyErr;

            fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
                if !object.is_exact_instance_of::<PyInt>() {
                    if !object.is_instance_of::<PyInt>() {
                        return python::operator::index(object.py(), (object,))?.extract();
                    }
                    enums::check(&object, CLASS)?;
                }
                object.extract().map(Self).map_err(|error: PyErr| {
                    if !error.is_instance_of::<PyOverflowError>(object.py()) {
                        return error;
                    }
                    let (least, most) = (<$type>::MIN, <$type>::MAX);
                    let found = object.str().map_or("that".into(), |text| text.to_string());
                    PyValueError::new_err(format!("expected an integer from {least} to {most}, not {found}"))
                })
            }
        }
    )*};
}

integers!(i32, u32, u64, usize);

/// As `Int`, for a number of seconds or a priority.
#[derive(Clone, Copy)]
pub struct Float(pub f64);

impl FromPyObject<'_, '_> for Float {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        enums::check(&object, enums::NUMBER)?;
        object.extract().map(Self).map_err(|error: PyErr| {
            match error.is_instance_of::<PyOverflowError>(object.py()) {
                true => PyValueError::new_err("the number is too large"),
                false => error,
            }
        })
    }
}

pub fn plain<T>(value: Option<Int<T>>) -> Option<T> {
    value.map(|value| value.0)
}

/// A size or a limit that may be `None` or `VK_WHOLE_SIZE`, which `vulkan` spells -1.
#[derive(Clone, Copy, Default)]
pub struct OptionalSize(pub Option<u64>);

impl FromPyObject<'_, '_> for OptionalSize {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        if object.is_none() || object.extract::<i64>().is_ok_and(|value| value == -1) {
            return Ok(Self(None));
        }
        Ok(Self(Some(object.extract::<U64>()?.0).filter(|&size| size != vk::WHOLE_SIZE)))
    }
}

impl OptionalSize {
    pub fn or_whole(self) -> u64 {
        self.0.unwrap_or(vk::WHOLE_SIZE)
    }
}

/// A Vulkan handle or another address, from an int, a cffi object or a ctypes object.
#[derive(Clone, Copy)]
pub struct Handle(pub u64);

impl FromPyObject<'_, '_> for Handle {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let number = match object.is_instance_of::<PyInt>() {
            true => object.to_owned(),
            false => python::interop::handle(object.py(), (object,))?,
        };
        Ok(Self(number.extract::<U64>()?.0))
    }
}

impl Handle {
    pub fn typed<H: vk::Handle>(self) -> H {
        H::from_raw(self.0)
    }
}

/// The items of a caller's iterable, which may be a generator.
pub fn items<'py>(iterable: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyTuple>> {
    Ok(python::builtins::tuple(iterable.py(), (iterable,))?.cast_into()?)
}

/// A copy of a cffi or ctypes struct. What it points to lives as long as `object`.
pub fn structure<T: vk::TaggedStructure + Copy>(
    object: &Bound<'_, PyAny>,
    name: &str,
) -> PyResult<T> {
    let arguments = (object, name, T::STRUCTURE_TYPE.as_raw(), size_of::<T>());
    let address: usize = python::interop::structure(object.py(), arguments)?.extract()?;
    // SAFETY: `structure` has checked the size and the sType of the struct at this address.
    Ok(unsafe { std::ptr::with_exposed_provenance::<T>(address).read_unaligned() })
}

/// A `pNext` chain. It lives as long as `object`.
pub fn chain(object: Option<&Bound<'_, PyAny>>) -> PyResult<*const c_void> {
    let Some(object) = object else { return Ok(std::ptr::null()) };
    let address = python::interop::chain(object.py(), (object,))?.extract::<Int<usize>>()?;
    Ok(std::ptr::with_exposed_provenance(address.0))
}

pub fn flags(value: Flags) -> AllocationFlags {
    AllocationFlags::from_bits_retain(value.0)
}

pub fn layout_of(layout: Layout) -> vk::ImageLayout {
    vk::ImageLayout::from_raw(layout.0)
}

pub fn choose<T: Copy>(what: &str, name: &str, choices: &[(&str, T)]) -> PyResult<T> {
    choices.iter().find(|choice| choice.0 == name).map(|choice| choice.1).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|choice| choice.0).collect();
        PyValueError::new_err(format!("{what} must be one of {names:?}, not {name:?}"))
    })
}

const ALGORITHMS: [(&str, Algorithm); 3] =
    [("tlsf", Algorithm::Tlsf), ("linear", Algorithm::Linear), ("buddy", Algorithm::Buddy)];

pub fn algorithm(name: &str) -> PyResult<Algorithm> {
    choose("algorithm", name, &ALGORITHMS)
}

pub fn algorithm_name(algorithm: Algorithm) -> &'static str {
    ALGORITHMS.iter().find(|choice| choice.1 == algorithm).map_or("", |choice| choice.0)
}

pub fn defragmentation_algorithm(name: &str) -> PyResult<DefragmentationAlgorithm> {
    use DefragmentationAlgorithm::{Balanced, Extensive, Fast, Full};
    choose(
        "algorithm",
        name,
        &[("fast", Fast), ("balanced", Balanced), ("full", Full), ("extensive", Extensive)],
    )
}

pub fn policy(name: &str) -> PyResult<vma_core::Policy> {
    use vma_core::Policy::{FewestCalls, Memory};
    choose("policy", name, &[("memory", Memory), ("fewest_calls", FewestCalls)])
}

pub fn pass_options(
    algorithm: &str,
    bytes: OptionalSize,
    allocations: OptionalSize,
    seconds: Option<Float>,
) -> PyResult<PassOptions> {
    let mut options = PassOptions::default().algorithm(defragmentation_algorithm(algorithm)?);
    (options.max_bytes_per_pass, options.max_allocations_per_pass) = (bytes.0, allocations.0);
    options.time_budget = seconds
        .map(|seconds| Duration::try_from_secs_f64(seconds.0))
        .transpose()
        .map_err(|_| {
            PyValueError::new_err("time_budget must be a finite number of seconds, not negative")
        })?;
    Ok(options)
}

pub fn resource_kind(value: Kind) -> PyResult<ResourceKind> {
    use ResourceKind::{Buffer, ImageLinear, ImageOptimal, Unknown};
    let found = [Unknown, Buffer, ImageLinear, ImageOptimal]
        .into_iter()
        .find(|&kind| kind as u32 == value.0);
    found.ok_or_else(|| PyValueError::new_err(format!("{} is not a ResourceKind", value.0)))
}
