"""A compute program written with the `vulkan` package, which leaves only its memory to pyvma.

    pip install vulkan numpy
    python examples/own_device.py [--validate] [--emulate GPU]

It uploads an array, runs own_device.comp on it, defragments so that the buffer moves, and runs the
shader again. It needs glslangValidator (on Debian: glslang-tools) to compile the shader. With
--emulate it runs on the memory of another GPU: a preset such as mobile, or a profile's file.
"""

import argparse
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import vulkan as vk  # type: ignore[import-untyped]

import pyvma

API_VERSION = vk.VK_MAKE_VERSION(1, 1, 0)
COUNT, GROUP_SIZE = 65_536, 64
STORAGE = vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER


def compile_shader() -> bytes:
    compiler = shutil.which("glslangValidator")
    if compiler is None:
        raise SystemExit("glslangValidator is not on the PATH; on Debian, install glslang-tools")
    source = Path(__file__).with_suffix(".comp")
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "shader.spv")
        done = subprocess.run([compiler, "-V", source, "-o", output], capture_output=True)
        if done.returncode:
            raise SystemExit(f"cannot compile {source.name}:\n{done.stdout.decode()}")
        return output.read_bytes()


def create_instance(cleanup: ExitStack, messages: list[str] | None) -> Any:
    """An instance. Given a list, it has the validation layer, whose complaints go in the list."""
    validates = messages is not None
    application = vk.VkApplicationInfo(apiVersion=API_VERSION)
    info = vk.VkInstanceCreateInfo(
        pApplicationInfo=application,
        ppEnabledLayerNames=["VK_LAYER_KHRONOS_validation"] if validates else [],
        ppEnabledExtensionNames=["VK_EXT_debug_utils"] if validates else [],
    )
    try:
        instance = vk.vkCreateInstance(info, None)
    except vk.VkErrorIncompatibleDriver:
        raise SystemExit("no Vulkan driver; on Debian, install mesa-vulkan-drivers") from None
    except vk.VkErrorLayerNotPresent:
        raise SystemExit(
            "no validation layer; on Debian, install vulkan-validationlayers"
        ) from None
    cleanup.callback(vk.vkDestroyInstance, instance, None)
    if messages is not None:

        def record(_severity: int, _types: int, data: Any, _user: Any) -> int:
            messages.append(vk.ffi.string(data.pMessage).decode())
            return 0

        info = vk.VkDebugUtilsMessengerCreateInfoEXT(
            messageSeverity=vk.VK_DEBUG_UTILS_MESSAGE_SEVERITY_WARNING_BIT_EXT
            | vk.VK_DEBUG_UTILS_MESSAGE_SEVERITY_ERROR_BIT_EXT,
            messageType=vk.VK_DEBUG_UTILS_MESSAGE_TYPE_VALIDATION_BIT_EXT,
            pfnUserCallback=record,
        )
        create = vk.vkGetInstanceProcAddr(instance, "vkCreateDebugUtilsMessengerEXT")
        destroy = vk.vkGetInstanceProcAddr(instance, "vkDestroyDebugUtilsMessengerEXT")
        cleanup.callback(destroy, instance, create(instance, info, None), None)
    return instance


class Gpu:
    """Plain Vulkan: a device, a queue, and a pipeline that takes one storage buffer."""

    def __init__(self, cleanup: ExitStack, instance: Any, code: bytes) -> None:
        self.cleanup = cleanup
        self.physical_device = vk.vkEnumeratePhysicalDevices(instance)[0]
        families = vk.vkGetPhysicalDeviceQueueFamilyProperties(self.physical_device)
        self.family = next(
            index for index, f in enumerate(families) if f.queueFlags & vk.VK_QUEUE_COMPUTE_BIT
        )
        queue = vk.VkDeviceQueueCreateInfo(queueFamilyIndex=self.family, pQueuePriorities=[1.0])
        info = vk.VkDeviceCreateInfo(pQueueCreateInfos=[queue])
        self.device = vk.vkCreateDevice(self.physical_device, info, None)
        cleanup.callback(vk.vkDestroyDevice, self.device, None)
        self.queue = vk.vkGetDeviceQueue(self.device, self.family, 0)
        self.command_pool = self.create("CommandPool", queueFamilyIndex=self.family)

        stage = vk.VK_SHADER_STAGE_COMPUTE_BIT
        binding = vk.VkDescriptorSetLayoutBinding(
            binding=0, descriptorType=STORAGE, descriptorCount=1, stageFlags=stage
        )
        set_layout = self.create("DescriptorSetLayout", pBindings=[binding])
        size = vk.VkDescriptorPoolSize(type=STORAGE, descriptorCount=1)
        pool = self.create("DescriptorPool", maxSets=1, pPoolSizes=[size])
        info = vk.VkDescriptorSetAllocateInfo(descriptorPool=pool, pSetLayouts=[set_layout])
        self.descriptors = vk.vkAllocateDescriptorSets(self.device, info)[0]

        self.layout = self.create("PipelineLayout", pSetLayouts=[set_layout])
        module = self.create("ShaderModule", codeSize=len(code), pCode=code)
        shader = vk.VkPipelineShaderStageCreateInfo(stage=stage, module=module, pName="main")
        info = vk.VkComputePipelineCreateInfo(stage=shader, layout=self.layout)
        self.pipeline = vk.vkCreateComputePipelines(self.device, None, 1, [info], None)[0]
        cleanup.callback(vk.vkDestroyPipeline, self.device, self.pipeline, None)

    def create(self, kind: str, **fields: Any) -> Any:
        """Call vkCreate<kind>, and see that vkDestroy<kind> is called in the end."""
        info = getattr(vk, f"Vk{kind}CreateInfo")(**fields)
        handle = getattr(vk, f"vkCreate{kind}")(self.device, info, None)
        self.cleanup.callback(getattr(vk, f"vkDestroy{kind}"), self.device, handle, None)
        return handle

    def dispatch(self, buffer: pyvma.Buffer) -> None:
        """Run the shader and wait. The descriptor is written afresh, as a move changes `handle`."""
        whole = vk.VkDescriptorBufferInfo(buffer=buffer.handle, offset=0, range=buffer.size)
        write = vk.VkWriteDescriptorSet(
            dstSet=self.descriptors, descriptorCount=1, descriptorType=STORAGE, pBufferInfo=[whole]
        )
        vk.vkUpdateDescriptorSets(self.device, 1, [write], 0, None)

        info = vk.VkCommandBufferAllocateInfo(commandPool=self.command_pool, commandBufferCount=1)
        commands = vk.vkAllocateCommandBuffers(self.device, info)[0]
        compute = vk.VK_PIPELINE_BIND_POINT_COMPUTE
        vk.vkBeginCommandBuffer(commands, vk.VkCommandBufferBeginInfo())
        vk.vkCmdBindPipeline(commands, compute, self.pipeline)
        vk.vkCmdBindDescriptorSets(
            commands, compute, self.layout, 0, 1, [self.descriptors], 0, None
        )
        vk.vkCmdDispatch(commands, COUNT // GROUP_SIZE, 1, 1)
        # Waiting alone would not show the host what the shader wrote. If pyvma reads through a
        # transfer instead, that has its own barrier.
        barrier = vk.VkMemoryBarrier(
            srcAccessMask=vk.VK_ACCESS_SHADER_WRITE_BIT, dstAccessMask=vk.VK_ACCESS_HOST_READ_BIT
        )
        writer, reader = vk.VK_PIPELINE_STAGE_COMPUTE_SHADER_BIT, vk.VK_PIPELINE_STAGE_HOST_BIT
        vk.vkCmdPipelineBarrier(commands, writer, reader, 0, 1, [barrier], 0, None, 0, None)
        vk.vkEndCommandBuffer(commands)
        vk.vkQueueSubmit(self.queue, 1, [vk.VkSubmitInfo(pCommandBuffers=[commands])], None)
        vk.vkQueueWaitIdle(self.queue)


def check(title: str, buffer: pyvma.Buffer, expected: Any) -> None:
    found = np.empty_like(expected)
    buffer.read_into(found)
    if not np.array_equal(found, expected):
        raise SystemExit(f"{title}: {np.count_nonzero(found != expected):,} values are wrong")
    print(f"{title}: all {found.size:,} values are right; they begin {found[:4].tolist()}")


def run(gpu: Gpu, allocator: pyvma.Allocator) -> None:
    values = np.arange(COUNT, dtype=np.uint32)
    usage = pyvma.BufferUsage.STORAGE_BUFFER
    memory_type = allocator.find_memory_type(buffer_usage=usage)
    with allocator.create_pool(memory_type, block_size=4 * values.nbytes) as pool:
        # A scratch buffer that comes and goes leaves a hole for ours to move into.
        with allocator.create_buffer(2 * values.nbytes, usage, pool=pool):
            buffer = allocator.create_buffer(values.nbytes, usage, pool=pool, name="values")
        with buffer:
            buffer.write(values)
            gpu.dispatch(buffer)
            check("First dispatch", buffer, 3 * values + 1)

            offset = buffer.allocation.offset
            result = allocator.defragment(algorithm="full")  # the GPU is idle, as it must be
            if buffer.allocation not in result.moved:
                raise SystemExit(f"the buffer did not move: {result}")
            print(f"The buffer moved from offset {offset} to offset {buffer.allocation.offset}")

            gpu.dispatch(buffer)
            check("Second dispatch", buffer, 9 * values + 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--validate", action="store_true", help="enable the validation layer")
    parser.add_argument("--emulate", metavar="GPU", help="a preset, or the file of a profile")
    arguments = parser.parse_args()
    messages: list[str] | None = [] if arguments.validate else None
    code = compile_shader()
    with ExitStack() as cleanup:
        instance = create_instance(cleanup, messages)
        gpu = Gpu(cleanup, instance, code)
        device = pyvma.Device.from_handles(
            instance,
            gpu.physical_device,
            gpu.device,
            api_version=API_VERSION,
            queue=gpu.queue,  # lets pyvma reach memory that the host cannot map
            queue_family=gpu.family,
            emulate=arguments.emulate,
        )
        with device, pyvma.Allocator(device) as allocator:
            print(f"Device: {device.name}")
            run(gpu, allocator)
    if messages:
        raise SystemExit("\n".join(["The validation layer complained:", *messages]))
    if messages is not None:
        print("The validation layer said nothing")


if __name__ == "__main__":
    main()
