"""A small tensor runtime, which leaves its memory, submissions and waits to pyvma.

    pip install vulkan numpy
    python examples/compute.py [--validate] [--emulate GPU]

It runs a recurrent network of half-float weights from a memory-mapped file, keeps each step's state
in a cache that grows, and waits once, for the result. It needs glslangValidator (on Debian:
glslang-tools) to compile compute.comp. With --emulate it runs on the memory of another GPU: a
preset such as mobile, or a profile's file.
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
from numpy.typing import NDArray

import pyvma

WIDTH, LAYERS, STEPS, GROUP_SIZE = 128, 3, 100, 64
ROW_BYTES = 4 * WIDTH
USAGE = pyvma.BufferUsage.STORAGE_BUFFER
DESCRIPTOR = {"descriptorType": vk.VK_DESCRIPTOR_TYPE_STORAGE_BUFFER, "descriptorCount": 1}
COMPUTE = vk.VK_PIPELINE_BIND_POINT_COMPUTE


def compile_shader(folder: Path) -> bytes:
    compiler = shutil.which("glslangValidator")
    if compiler is None:
        raise SystemExit("glslangValidator is not on the PATH; on Debian, install glslang-tools")
    source, output = Path(__file__).with_suffix(".comp"), folder / "compute.spv"
    command = [compiler, "--target-env", "vulkan1.1", str(source), "-o", str(output)]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        raise SystemExit(f"cannot compile {source.name}:\n{done.stdout.decode()}")
    return output.read_bytes()


class Kernel:
    """Plain Vulkan: a compute pipeline that takes four storage buffers."""

    def __init__(self, cleanup: ExitStack, device: pyvma.Device, code: bytes) -> None:
        def create(kind: str, **fields: Any) -> Any:
            info = getattr(vk, f"Vk{kind}CreateInfo")(**fields)
            handle = getattr(vk, f"vkCreate{kind}")(device.handle, info, None)
            cleanup.callback(getattr(vk, f"vkDestroy{kind}"), device.handle, handle, None)
            return handle

        stage = vk.VK_SHADER_STAGE_COMPUTE_BIT
        bindings = [
            vk.VkDescriptorSetLayoutBinding(binding=index, stageFlags=stage, **DESCRIPTOR)
            for index in range(4)
        ]
        pushed = vk.VK_DESCRIPTOR_SET_LAYOUT_CREATE_PUSH_DESCRIPTOR_BIT_KHR
        set_layout = create("DescriptorSetLayout", flags=pushed, pBindings=bindings)
        self.layout = create("PipelineLayout", pSetLayouts=[set_layout])
        module = create("ShaderModule", codeSize=len(code), pCode=code)
        shader = vk.VkPipelineShaderStageCreateInfo(stage=stage, module=module, pName="main")
        info = vk.VkComputePipelineCreateInfo(stage=shader, layout=self.layout)
        self.pipeline = vk.vkCreateComputePipelines(device.handle, None, 1, [info], None)[0]
        cleanup.callback(vk.vkDestroyPipeline, device.handle, self.pipeline, None)
        self.push = vk.vkGetDeviceProcAddr(device.handle, "vkCmdPushDescriptorSetKHR")

    def record(self, commands: int, *buffers: pyvma.Buffer) -> None:
        ranges = [vk.VkDescriptorBufferInfo(buffer=one.handle, range=one.size) for one in buffers]
        writes = [
            vk.VkWriteDescriptorSet(dstBinding=index, pBufferInfo=[whole], **DESCRIPTOR)
            for index, whole in enumerate(ranges)
        ]
        vk.vkCmdBindPipeline(commands, COMPUTE, self.pipeline)
        self.push(commands, COMPUTE, self.layout, 0, len(writes), writes)
        vk.vkCmdDispatch(commands, WIDTH // GROUP_SIZE, 1, 1)


def apply_layer(
    allocator: pyvma.Allocator,
    kernel: Kernel,
    weights: pyvma.Buffer,
    state: pyvma.Buffer,
    token: NDArray[Any],
) -> pyvma.Buffer:
    """The next state, which is not computed yet. The old one goes once the kernel has run."""
    bias, result = (allocator.create_buffer(ROW_BYTES, USAGE) for _ in range(2))
    batch = allocator.transfers()
    batch.write(bias, token)
    kernel.record(batch.command_buffer, weights, state, bias, result)
    batch.retire(state, bias)
    batch.submit()
    return result


def resize(allocator: pyvma.Allocator, cache: pyvma.Buffer, size: int) -> pyvma.Buffer:
    larger = allocator.create_buffer(size, USAGE, name=cache.name)
    batch = allocator.transfers()
    batch.copy(cache, larger)
    batch.retire(cache)
    batch.submit()
    return larger


def run(
    allocator: pyvma.Allocator, kernel: Kernel, stored: NDArray[Any], tokens: NDArray[Any]
) -> NDArray[Any]:
    """Every step's state."""
    # The file has each matrix by columns. It is transposed on its way, with no copy in between.
    layers = [allocator.create_buffer(usage=USAGE, data=one.T, name="weights") for one in stored]
    state = allocator.create_buffer(usage=USAGE, data=np.zeros(WIDTH, "f4"))
    cache = allocator.create_buffer(ROW_BYTES, USAGE, name="cache")
    for step, token in enumerate(tokens):
        for weights in layers:
            state = apply_layer(allocator, kernel, weights, state, token)
        if step > 0:
            cache = resize(allocator, cache, (step + 1) * ROW_BYTES)
        batch = allocator.transfers()
        batch.copy(state, cache, target_offset=step * ROW_BYTES)
        batch.submit()

    with allocator.transfers() as batch:
        states = batch.read(cache)
        batch.retire(state, cache, *layers)
    return states.to_numpy("f4", (-1, WIDTH))


def run_in_numpy(stored: NDArray[Any], tokens: NDArray[Any]) -> NDArray[Any]:
    state, states = np.zeros(WIDTH, "f4"), []
    for token in tokens:
        for columns in stored:
            state = np.tanh(columns.T.astype("f4") @ state + token)
        states.append(state)
    return np.array(states)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--validate", action="store_true", help="enable the validation layer")
    parser.add_argument("--emulate", metavar="GPU", help="a preset, or the file of a profile")
    arguments = parser.parse_args()
    random = np.random.default_rng(0)
    tokens = random.normal(0, 0.5, (STEPS, WIDTH)).astype("f4")
    with ExitStack() as cleanup:
        temporary = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        folder = Path(cleanup.enter_context(temporary))
        code = compile_shader(folder)
        np.save(folder / "weights", random.normal(0, 0.05, (LAYERS, WIDTH, WIDTH)).astype("f2"))
        stored = np.load(folder / "weights.npy", mmap_mode="r")
        try:
            device = pyvma.Device.open(
                features=["shaderFloat16", "storageBuffer16BitAccess"],
                extensions=["VK_KHR_push_descriptor"],
                validation=arguments.validate,
                emulate=arguments.emulate,
            )
        except (pyvma.VmaError, ValueError, OSError) as error:
            raise SystemExit(str(error)) from None
        print(f"Device: {cleanup.enter_context(device).name}")
        kernel = Kernel(cleanup, device, code)
        with pyvma.Allocator(device) as allocator:
            found = run(allocator, kernel, stored, tokens)
        wrong = np.count_nonzero(~np.isclose(found, run_in_numpy(stored, tokens), atol=1e-3))
    if wrong:
        raise SystemExit(f"{wrong:,} values are wrong")
    print(f"{STEPS * LAYERS} kernels ran, and all {found.size:,} values agree with NumPy's")
    complaints = device.validation_messages + getattr(device.simulator, "violations", [])
    if complaints:
        raise SystemExit("\n".join(["Vulkan's rules were broken:", *map(str, complaints)]))
    if arguments.validate:
        print("The validation layer said nothing")


if __name__ == "__main__":
    main()
