//! One way to drive either a simulator or the real driver.

use ash::vk::{self, ImageLayout as Layout};
use vma_sim::{Profile, Simulator};

pub const TRANSFER: vk::BufferUsageFlags = vk::BufferUsageFlags::from_raw(3);

pub type Side = (vk::PipelineStageFlags, vk::AccessFlags);
pub const WRITES: Side = (vk::PipelineStageFlags::TRANSFER, vk::AccessFlags::TRANSFER_WRITE);
pub const READS: Side = (vk::PipelineStageFlags::TRANSFER, vk::AccessFlags::TRANSFER_READ);

#[track_caller]
fn assert_phrases(found: &[String], phrases: &[&str]) {
    let agree = found.len() == phrases.len()
        && found.iter().zip(phrases).all(|(v, phrase)| v.contains(phrase));
    assert!(agree, "expected {phrases:#?}, found {found:#?}");
}

pub struct Rig {
    pub entry: ash::Entry,
    pub instance: ash::Instance,
    pub gpu: vk::PhysicalDevice,
    pub device: ash::Device,
    simulator: Option<Simulator>,
}

pub fn edited(preset: &str, edit: impl FnOnce(&mut Profile)) -> Rig {
    let mut profile = Profile::preset(preset).unwrap();
    edit(&mut profile);
    Rig::on(Simulator::new(profile).unwrap())
}

pub fn preset(name: &str) -> Rig {
    edited(name, |_| {})
}

pub fn pattern(size: usize) -> Vec<u8> {
    (0..size).map(|index| (index % 251) as u8 + 1).collect()
}

pub fn buffer_info(size: u64) -> vk::BufferCreateInfo<'static> {
    vk::BufferCreateInfo::default().size(size).usage(TRANSFER)
}

pub fn memory_info(size: u64, memory_type: u32) -> vk::MemoryAllocateInfo<'static> {
    vk::MemoryAllocateInfo::default().allocation_size(size).memory_type_index(memory_type)
}

pub fn extent(width: u32, height: u32, depth: u32) -> vk::Extent3D {
    vk::Extent3D { width, height, depth }
}

pub fn image_info(side: u32) -> vk::ImageCreateInfo<'static> {
    vk::ImageCreateInfo::default()
        .image_type(vk::ImageType::TYPE_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(extent(side, side, 1))
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(vk::ImageUsageFlags::TRANSFER_SRC | vk::ImageUsageFlags::TRANSFER_DST)
}

pub fn layers(level: u32, first: u32, count: u32) -> vk::ImageSubresourceLayers {
    vk::ImageSubresourceLayers {
        aspect_mask: vk::ImageAspectFlags::COLOR,
        mip_level: level,
        base_array_layer: first,
        layer_count: count,
    }
}

pub fn region(src_offset: u64, dst_offset: u64, size: u64) -> vk::BufferCopy {
    vk::BufferCopy { src_offset, dst_offset, size }
}

pub fn range(
    memory: vk::DeviceMemory,
    offset: u64,
    size: u64,
) -> [vk::MappedMemoryRange<'static>; 1] {
    [vk::MappedMemoryRange::default().memory(memory).offset(offset).size(size)]
}

impl Rig {
    pub fn on(simulator: Simulator) -> Self {
        let get_instance_proc_addr = simulator.get_instance_proc_addr();
        unsafe {
            let entry = ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr });
            let instance = ash::Instance::load(entry.static_fn(), simulator.instance());
            let device = ash::Device::load(instance.fp_v1_0(), simulator.device());
            Self {
                entry,
                instance,
                gpu: simulator.physical_device(),
                device,
                simulator: Some(simulator),
            }
        }
    }

    /// The first real device with Vulkan 1.3 and these extensions.
    pub fn real(extensions: &[&std::ffi::CStr]) -> Result<Self, Box<dyn std::error::Error>> {
        unsafe {
            let entry = ash::Entry::load()?;
            let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
            let instance = entry.create_instance(
                &vk::InstanceCreateInfo::default().application_info(&application),
                None,
            )?;
            let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
            let names: Vec<_> = extensions.iter().map(|name| name.as_ptr()).collect();
            let info = vk::DeviceCreateInfo::default()
                .queue_create_infos(&queues)
                .enabled_extension_names(&names);
            for gpu in instance.enumerate_physical_devices().unwrap_or_default() {
                if instance.get_physical_device_properties(gpu).api_version >= vk::API_VERSION_1_3
                    && let Ok(device) = instance.create_device(gpu, &info, None)
                {
                    return Ok(Self { entry, instance, gpu, device, simulator: None });
                }
            }
            instance.destroy_instance(None);
            Err("no Vulkan 1.3 device has the extensions".into())
        }
    }

    pub fn sim(&self) -> &Simulator {
        self.simulator.as_ref().unwrap()
    }

    /// Asserts that there is one violation for each phrase, in order, and no other.
    #[track_caller]
    pub fn reported(&self, phrases: &[&str]) {
        assert_phrases(&self.sim().violations(), phrases);
    }

    pub fn coherent_type(&self, bits: u32) -> u32 {
        let wanted = vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_COHERENT;
        let memory = unsafe { self.instance.get_physical_device_memory_properties(self.gpu) };
        let suits = |&index: &u32| {
            bits & (1 << index) != 0
                && memory.memory_types[index as usize].property_flags.contains(wanted)
        };
        (0..memory.memory_type_count).find(suits).unwrap()
    }

    pub fn allocate(&self, info: &vk::MemoryAllocateInfo) -> Result<vk::DeviceMemory, vk::Result> {
        unsafe { self.device.allocate_memory(info, None) }
    }

    pub fn memory(&self, size: u64, memory_type: u32) -> vk::DeviceMemory {
        self.allocate(&memory_info(size, memory_type)).unwrap()
    }

    pub fn free(&self, memory: vk::DeviceMemory) {
        unsafe { self.device.free_memory(memory, None) }
    }

    pub fn map(&self, memory: vk::DeviceMemory) -> Result<*mut u8, vk::Result> {
        unsafe { self.device.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()) }
            .map(|pointer| pointer.cast())
    }

    pub fn write(&self, memory: vk::DeviceMemory, offset: usize, data: &[u8]) {
        unsafe {
            self.map(memory).unwrap().add(offset).copy_from(data.as_ptr(), data.len());
            self.device.unmap_memory(memory);
        }
    }

    pub fn read(&self, memory: vk::DeviceMemory, offset: usize, size: usize) -> Vec<u8> {
        unsafe {
            let bytes =
                std::slice::from_raw_parts(self.map(memory).unwrap().add(offset), size).to_vec();
            self.device.unmap_memory(memory);
            bytes
        }
    }

    pub fn buffer(&self, info: &vk::BufferCreateInfo) -> vk::Buffer {
        unsafe { self.device.create_buffer(info, None) }.unwrap()
    }

    pub fn image(&self, info: &vk::ImageCreateInfo) -> vk::Image {
        unsafe { self.device.create_image(info, None) }.unwrap()
    }

    pub fn bind(&self, buffer: vk::Buffer, memory: vk::DeviceMemory, offset: u64) -> vk::Buffer {
        let _ = unsafe { self.device.bind_buffer_memory(buffer, memory, offset) };
        buffer
    }

    pub fn buffer_at(&self, size: u64, memory: vk::DeviceMemory, offset: u64) -> vk::Buffer {
        self.bind(self.buffer(&buffer_info(size)), memory, offset)
    }

    pub fn image_at(
        &self,
        info: &vk::ImageCreateInfo,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> vk::Image {
        let image = self.image(info);
        unsafe { self.device.bind_image_memory(image, memory, offset) }.unwrap();
        image
    }

    pub fn host_buffer(&self, size: u64) -> (vk::Buffer, vk::DeviceMemory) {
        let buffer = self.buffer(&buffer_info(size));
        let needs = unsafe { self.device.get_buffer_memory_requirements(buffer) };
        let memory = self.memory(needs.size, self.coherent_type(needs.memory_type_bits));
        (self.bind(buffer, memory, 0), memory)
    }

    pub fn bound_image(&self, info: &vk::ImageCreateInfo) -> (vk::Image, vk::DeviceMemory) {
        let image = self.image(info);
        let needs = unsafe { self.device.get_image_memory_requirements(image) };
        let memory = self.memory(needs.size, needs.memory_type_bits.trailing_zeros());
        unsafe { self.device.bind_image_memory(image, memory, 0) }.unwrap();
        (image, memory)
    }

    /// Records, adds a barrier to everything, submits and waits.
    pub fn run(&self, record: impl FnOnce(vk::CommandBuffer)) {
        self.submit(0, |commands| {
            record(commands);
            self.barrier(commands);
        });
    }

    /// Records for a queue family, submits and waits.
    pub fn submit(&self, family: u32, record: impl FnOnce(vk::CommandBuffer)) {
        let (pool, commands) =
            self.record(&vk::CommandPoolCreateInfo::default().queue_family_index(family), record);
        let fence = self.start(family, commands);
        unsafe {
            self.device.wait_for_fences(&[fence], true, u64::MAX).unwrap();
            self.device.destroy_fence(fence, None);
            self.device.destroy_command_pool(pool, None);
        }
    }

    pub fn record(
        &self,
        pool: &vk::CommandPoolCreateInfo,
        record: impl FnOnce(vk::CommandBuffer),
    ) -> (vk::CommandPool, vk::CommandBuffer) {
        let device = &self.device;
        unsafe {
            let pool = device.create_command_pool(pool, None).unwrap();
            let info =
                vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
            let commands = device.allocate_command_buffers(&info).unwrap()[0];
            device.begin_command_buffer(commands, &Default::default()).unwrap();
            record(commands);
            device.end_command_buffer(commands).unwrap();
            (pool, commands)
        }
    }

    /// Submits without waiting.
    pub fn start(&self, family: u32, commands: vk::CommandBuffer) -> vk::Fence {
        let (device, commands) = (&self.device, [commands]);
        unsafe {
            let fence = device.create_fence(&Default::default(), None).unwrap();
            let batch = vk::SubmitInfo::default().command_buffers(&commands);
            device.queue_submit(device.get_device_queue(family, 0), &[batch], fence).unwrap();
            fence
        }
    }

    /// A global barrier.
    pub fn order(&self, commands: vk::CommandBuffer, from: Side, to: Side) {
        let all = [vk::MemoryBarrier::default().src_access_mask(from.1).dst_access_mask(to.1)];
        unsafe {
            self.device.cmd_pipeline_barrier(
                commands,
                from.0,
                to.0,
                Default::default(),
                &all,
                &[],
                &[],
            )
        }
    }

    /// The violations that a step adds must be one for each phrase.
    #[track_caller]
    pub fn adds(&self, phrases: &[&str], step: impl FnOnce()) {
        let before = self.sim().violations().len();
        step();
        assert_phrases(&self.sim().violations()[before..], phrases);
    }

    pub fn barriers(
        &self,
        commands: vk::CommandBuffer,
        all: &[vk::MemoryBarrier],
        buffers: &[vk::BufferMemoryBarrier],
        images: &[vk::ImageMemoryBarrier],
    ) {
        let stage = vk::PipelineStageFlags::TRANSFER;
        let later = stage | vk::PipelineStageFlags::HOST;
        unsafe {
            self.device.cmd_pipeline_barrier(
                commands,
                stage,
                later,
                Default::default(),
                all,
                buffers,
                images,
            )
        }
    }

    pub fn barrier(&self, commands: vk::CommandBuffer) {
        let barrier = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE);
        self.barriers(commands, &[barrier], &[], &[]);
    }

    pub fn transition(
        &self,
        commands: vk::CommandBuffer,
        image: vk::Image,
        old: Layout,
        new: Layout,
    ) {
        let everything = vk::ImageSubresourceRange::default()
            .aspect_mask(vk::ImageAspectFlags::COLOR)
            .level_count(vk::REMAINING_MIP_LEVELS)
            .layer_count(vk::REMAINING_ARRAY_LAYERS);
        let barrier = vk::ImageMemoryBarrier::default()
            .image(image)
            .subresource_range(everything)
            .old_layout(old)
            .new_layout(new)
            .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(vk::AccessFlags::TRANSFER_READ | vk::AccessFlags::TRANSFER_WRITE);
        self.barriers(commands, &[], &[], &[barrier]);
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if self.simulator.is_none() {
            unsafe {
                self.device.destroy_device(None);
                self.instance.destroy_instance(None);
            }
        }
    }
}
