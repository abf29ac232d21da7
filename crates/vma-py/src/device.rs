//! `pyvma.Device`.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};
use vma_core::ash::vk::{self, Handle as _};
use vma_core::{DeviceHandles, DeviceProperties, OpenOptions, ValidationLog};

use crate::convert::{Handle, U32};
use crate::errors::{StateError, exception, simulator_exception};
use crate::lifetime::context_manager;
use crate::python;
use crate::simulator::Simulator;
use crate::values::tuple;

/// A Vulkan device: one of pyvma's own, the caller's, or a simulated one.
#[pyclass(frozen, weakref, module = "pyvma")]
pub struct Device {
    /// `None` once closed. The count is of open allocators.
    state: Mutex<(Option<vma_core::Device>, usize)>,
    pub is_borrowed: bool,
    /// The process that made it.
    process: u32,
    properties: DeviceProperties,
    log: ValidationLog,
    /// How many of the log's messages came before this device.
    earlier_messages: usize,
    simulator: Option<Py<Simulator>>,
}

fn closed() -> PyErr {
    StateError::new_err("the device is closed")
}

/// A preset's name, a mapping or the path of anything that describes a GPU.
fn read_profile(profile: &Bound<'_, PyAny>) -> PyResult<vma_sim::Profile> {
    let name = profile.extract::<&str>().ok();
    if let Some(preset) = name.and_then(|name| vma_sim::Profile::preset(name).ok()) {
        return Ok(preset);
    }
    let presets = [&vma_sim::Profile::PRESETS, vma_sim::Profile::DRIVER_PRESETS].concat();
    let arguments = (profile, presets);
    let text = python::profiles::profile_json(profile.py(), arguments)?;
    vma_sim::Profile::from_json(text.extract()?).map_err(simulator_exception)
}

fn names(py: Python<'_>, what: &str, names: Option<&Bound<'_, PyAny>>) -> PyResult<Vec<String>> {
    python::interop::name_list(py, (what, names))?.extract()
}

impl Device {
    /// A real device, with a profile's memory if one is given.
    fn real(
        py: Python<'_>,
        core: vma_core::Device,
        is_borrowed: bool,
        profile: Option<vma_sim::Profile>,
    ) -> PyResult<Self> {
        let Some(profile) = profile else { return Ok(Self::new(core, is_borrowed, None)) };
        let (core, simulator) = vma_sim::emulate(&core, profile).map_err(simulator_exception)?;
        Ok(Self::new(core, is_borrowed, Some(Py::new(py, Simulator(simulator))?)))
    }

    fn is_simulated(&self) -> bool {
        self.simulator.as_ref().is_some_and(|simulator| !simulator.get().0.is_emulation())
    }

    fn new(core: vma_core::Device, is_borrowed: bool, simulator: Option<Py<Simulator>>) -> Self {
        let (properties, log) = (core.properties().clone(), core.validation_log());
        Self {
            state: Mutex::new((Some(core), 0)),
            is_borrowed,
            process: std::process::id(),
            properties,
            earlier_messages: 0,
            log,
            simulator,
        }
    }

    /// Whether a real device has come through `fork`. The driver's threads did not, and its memory
    /// is still the parent's, so finalizers leave it alone.
    pub fn is_inherited(&self) -> bool {
        !self.is_simulated() && self.process != std::process::id()
    }

    fn core(&self) -> PyResult<vma_core::Device> {
        self.state.lock().0.clone().ok_or_else(closed)
    }

    /// The device for a new allocator, which must call `release` when it ends.
    pub fn acquire(&self) -> PyResult<vma_core::Device> {
        let mut state = self.state.lock();
        let core = state.0.clone().ok_or_else(closed)?;
        state.1 += 1;
        Ok(core)
    }

    pub fn release(&self) {
        self.state.lock().1 -= 1;
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(self.state.get_mut().0.take());
        }
    }
}

#[pymethods]
impl Device {
    /// Create an instance, a device and a queue, enabling all that the allocator can use.
    ///
    /// `name` is part of the device's name; by default a discrete GPU comes first. `validation`
    /// enables the Khronos layer. Without a driver this raises `VulkanError`. `emulate` takes what
    /// `simulated` does, and shows that GPU's memory over the real driver. `loader` is the path of
    /// a Vulkan loader's library, to use in place of the system's.
    ///
    /// `features` and `extensions` are more to enable, by Vulkan's names, such as "shaderFloat16".
    /// Each brings the extensions that it needs.
    #[staticmethod]
    #[pyo3(signature = (name = None, *, validation = false, emulate = None, loader = None, features = None, extensions = None))]
    #[pyo3(
        text_signature = "(name=None, *, validation=False, emulate=None, loader=None, features=(), extensions=())"
    )]
    fn open(
        py: Python<'_>,
        name: Option<&str>,
        validation: bool,
        emulate: Option<&Bound<'_, PyAny>>,
        loader: Option<PathBuf>,
        features: Option<&Bound<'_, PyAny>>,
        extensions: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Self> {
        let profile = emulate.map(read_profile).transpose()?;
        let given = [names(py, "features", features)?, names(py, "extensions", extensions)?];
        let [features, extensions] =
            given.each_ref().map(|names| Vec::from_iter(names.iter().map(String::as_str)));
        let mut options = OpenOptions::default()
            .validation(validation)
            .features(&features)
            .extensions(&extensions);
        options.name = name;
        if let Some(path) = &loader {
            // SAFETY: as with `ctypes`, a caller who names a library vouches for it.
            options = unsafe { options.loader(path) };
        }
        let core = py.detach(|| vma_core::Device::open(&options)).map_err(exception)?;
        Self::real(py, core, false, profile)
    }

    /// The names of this machine's devices, in the order in which `open` prefers them.
    #[staticmethod]
    fn available(py: Python<'_>) -> PyResult<Vec<String>> {
        py.detach(vma_core::Device::available).map_err(exception)
    }

    /// Borrow the caller's device, which must outlive every allocator made from it.
    ///
    /// `api_version` is the instance's, packed or as (1, 3). `extensions` names the enabled instance
    /// and device extensions; naming one says that its feature is on. With a `queue`, which must not
    /// be used meanwhile, `read`, `write` and `defragment` work in memory that is not host-visible.
    /// `emulate` is as for `open`.
    #[staticmethod]
    #[pyo3(signature = (instance, physical_device, device, *, api_version, extensions = None, queue = None, queue_family = None, get_instance_proc_addr = None, emulate = None))]
    #[pyo3(
        text_signature = "(instance, physical_device, device, *, api_version, extensions=(), queue=None, queue_family=None, get_instance_proc_addr=None, emulate=None)"
    )]
    #[allow(clippy::too_many_arguments)]
    fn from_handles(
        instance: Handle,
        physical_device: Handle,
        device: Handle,
        api_version: &Bound<'_, PyAny>,
        extensions: Option<&Bound<'_, PyAny>>,
        queue: Option<Handle>,
        queue_family: Option<U32>,
        get_instance_proc_addr: Option<Bound<'_, PyAny>>,
        emulate: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<Self> {
        let py = api_version.py();
        let profile = emulate.map(read_profile).transpose()?;
        let version = python::interop::api_version(py, (api_version,))?.extract::<U32>()?;
        let extensions = names(py, "extensions", extensions)?;
        let mut handles = DeviceHandles::new(
            instance.typed(),
            physical_device.typed(),
            device.typed(),
            version.0,
        )
        .extensions(extensions);
        handles.queue = match (queue, queue_family) {
            (Some(queue), Some(family)) => Some((queue.typed(), family.0)),
            (None, None) => None,
            _ => return Err(PyValueError::new_err("give queue and queue_family together")),
        };
        if let Some(function) = get_instance_proc_addr {
            let address =
                std::ptr::with_exposed_provenance::<()>(function.extract::<Handle>()?.0 as usize);
            // SAFETY: an optional function pointer is an address or null; the caller vouches for it.
            let found = unsafe {
                std::mem::transmute::<*const (), Option<vk::PFN_vkGetInstanceProcAddr>>(address)
            };
            let found =
                found.ok_or_else(|| PyValueError::new_err("get_instance_proc_addr is null"))?;
            handles = handles.get_instance_proc_addr(found).owner(Arc::new(function.unbind()));
        }
        // SAFETY: raw handles are the one thing that Python callers must get right.
        let core = unsafe { vma_core::Device::from_handles(handles) };
        Self::real(py, core.map_err(exception)?, true, profile)
    }

    /// A simulated GPU: a preset's name, a profile as a mapping, or the path of a profile.
    ///
    /// The presets are "discrete", "discrete-small-bar", "integrated" and "mobile". The output of
    /// `vulkaninfo`, a report of the Vulkan Hardware Database and a dump serve as profiles too.
    #[staticmethod]
    #[pyo3(signature = (profile = None), text_signature = "(profile='discrete')")]
    fn simulated(py: Python<'_>, profile: Option<&Bound<'_, PyAny>>) -> PyResult<Self> {
        let default = PyString::new(py, "discrete").into_any();
        let profile = profile.unwrap_or(&default);
        let profile = read_profile(profile)?;
        let simulator = vma_sim::Simulator::new(profile).map_err(simulator_exception)?;
        let core = simulator.open().map_err(exception)?;
        Ok(Self::new(core, false, Some(Py::new(py, Simulator(simulator))?)))
    }

    /// A profile's memory over this device, which it keeps alive. For the testing kit.
    fn _emulating(&self, profile: &Bound<'_, PyAny>) -> PyResult<Self> {
        let (py, profile) = (profile.py(), read_profile(profile)?);
        let mut device = Self::real(py, self.core()?, self.is_borrowed, Some(profile))?;
        device.earlier_messages = self.log.messages().len();
        Ok(device)
    }

    /// The address of the function that leads to its entry points. For the testing kit.
    #[getter(_get_instance_proc_addr)]
    fn entry(&self) -> PyResult<usize> {
        Ok(self.core()?.handles().get_instance_proc_addr.map_or(0, |function| function as usize))
    }

    /// The VkInstance.
    #[getter]
    fn instance(&self) -> PyResult<u64> {
        Ok(self.core()?.instance().handle().as_raw())
    }

    /// The VkPhysicalDevice.
    #[getter]
    fn physical_device(&self) -> PyResult<u64> {
        Ok(self.core()?.physical_device().as_raw())
    }

    /// The VkDevice.
    #[getter]
    fn handle(&self) -> PyResult<u64> {
        Ok(self.core()?.raw().handle().as_raw())
    }

    /// The VkQueue used for transfers, if there is one. Do not use it while another thread is in
    /// `read`, `write` or `defragment`.
    #[getter]
    fn queue(&self) -> PyResult<Option<u64>> {
        Ok(self.core()?.queue().map(|(queue, _)| queue.as_raw()))
    }

    /// That queue's family.
    #[getter]
    fn queue_family(&self) -> PyResult<Option<u32>> {
        Ok(self.core()?.queue().map(|(_, family)| family))
    }

    /// The Vulkan version in use, as (major, minor).
    #[getter]
    fn api_version(&self) -> PyResult<(u32, u32)> {
        let version = self.core()?.api_version();
        Ok((vk::api_version_major(version), vk::api_version_minor(version)))
    }

    /// The enabled extensions that were stated or chosen.
    #[getter]
    fn extensions<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        PyTuple::new(py, self.core()?.extensions())
    }

    /// The features that `open` has enabled, by Vulkan's names. Any other device lists none.
    #[getter]
    fn features<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        PyTuple::new(py, self.core()?.features())
    }

    /// The driver's name for the device.
    #[getter]
    pub fn name(&self) -> &str {
        &self.properties.name
    }

    /// "discrete", "integrated", "virtual", "cpu" or "other".
    #[getter]
    fn device_type(&self) -> &'static str {
        match self.properties.device_type {
            vk::PhysicalDeviceType::DISCRETE_GPU => "discrete",
            vk::PhysicalDeviceType::INTEGRATED_GPU => "integrated",
            vk::PhysicalDeviceType::VIRTUAL_GPU => "virtual",
            vk::PhysicalDeviceType::CPU => "cpu",
            _ => "other",
        }
    }

    /// The heaps, by index.
    #[getter]
    fn heaps<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        tuple(
            py,
            self.properties
                .heaps
                .iter()
                .map(|heap| python::values::Heap(py, (heap.size, heap.flags.as_raw()))),
        )
    }

    /// The memory types, by index.
    #[getter]
    fn memory_types<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let describe = |entry: &vk::MemoryType| {
            python::values::MemoryType(
                py,
                (
                    entry.heap_index,
                    python::enums::MemoryProperty(py, (entry.property_flags.as_raw(),))?,
                ),
            )
        };
        tuple(py, self.properties.memory_types.iter().map(describe))
    }

    /// The limits that bear on memory.
    #[getter]
    fn limits<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let limits = &self.properties.limits;
        let fields = (
            limits.buffer_image_granularity,
            limits.non_coherent_atom_size,
            limits.max_memory_allocation_count,
            limits.max_memory_allocation_size,
            limits.max_buffer_size,
            limits.min_imported_host_pointer_alignment,
            limits.min_uniform_buffer_offset_alignment,
            limits.min_storage_buffer_offset_alignment,
            limits.min_texel_buffer_offset_alignment,
        );
        python::values::Limits(py, fields)
    }

    /// The driver of a simulated or emulated device; None for a plain one. It outlasts `close`.
    #[getter]
    fn simulator(&self) -> Option<&Py<Simulator>> {
        self.simulator.as_ref()
    }

    /// The warnings and errors of the layer that `open(validation=True)` enables. They outlast
    /// `close`, which is when leaks are reported.
    #[getter]
    fn validation_messages(&self) -> Vec<String> {
        self.log.messages().split_off(self.earlier_messages)
    }

    /// Destroy the device, or let go of a borrowed one. Its allocators must be closed first.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let core = match &mut *self.state.lock() {
            (core, 0) => core.take(),
            (_, count) => {
                return Err(StateError::new_err(format!(
                    "the device has {count} open allocator(s); close them first"
                )));
            }
        };
        py.detach(|| drop(core));
        Ok(())
    }

    fn __repr__(&self) -> String {
        let simulated = match &self.simulator {
            None => "",
            Some(_) if self.is_simulated() => ", simulated",
            Some(_) => ", emulated",
        };
        let closed = if self.state.lock().0.is_none() { ", closed" } else { "" };
        format!("<pyvma.Device {:?}{simulated}{closed}>", self.name())
    }
}

context_manager!(Device, enter: Self::core, exit: Self::close);
