"""The `python` suite: what pyvma costs from Python on the real driver, beside the alternatives.

    python crates/vma-bench/python_suite.py [--json FILE] [--runs N]

It needs a release build of pyvma, NumPy and the `vulkan` package. The two sides of a contest
take turns, so that a noisy machine slows both, and each figure is a median.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pyvma

BUFFERS, BUFFER_BYTES = 2000, 4096
COPY_BYTES, COPIES = 64 << 20, 3
UPLOADS, LARGE_UPLOAD_BYTES = 1000, 256 << 20
USAGE = pyvma.BufferUsage.STORAGE_BUFFER


class Outcome(NamedTuple):
    """Nanoseconds an operation, for pyvma and for its peer."""

    workload: str
    peer: str
    ours: float
    theirs: float


# By workload and peer: the most that pyvma's time may be of the peer's.
TARGETS = {
    ("create-destroy", "vulkan"): 1 / 20,
    ("slice-64B", "create_buffer"): 1 / 3,
    ("frame-slice-64B", "create_buffer"): 1 / 3,
    ("write-64MiB", "plain-copy"): 1.2,
    ("upload-1000x4KiB", "pyvma-singly"): 1 / 5,
    ("upload-1000x4KiB", "vulkan"): 1 / 3,
    ("upload-256MiB", "vulkan"): 1.2,
    ("batch-read-64MiB", "read_into"): 1.5,
    ("batch-numpy-64MiB", "to_numpy"): 1.5,
    ("write-strided", "numpy-copy"): 1.0,
    ("write-transposed", "numpy-copy"): 1.0,
}


def contest(
    sides: Sequence[Callable[[], object]],
    operations: int,
    runs: int,
    tidy: Callable[[], None] = lambda: None,
) -> list[float]:
    """The median time of each side, after a turn to warm up. `tidy` follows each turn, untimed."""
    times: list[list[float]] = [[] for _ in sides]
    for run in range(runs + 1):
        turns = list(zip(sides, times, strict=True))
        for side, samples in turns[::-1] if run % 2 else turns:
            start = time.perf_counter_ns()
            side()
            samples.append((time.perf_counter_ns() - start) / operations)
            tidy()
    return [statistics.median(samples[1:]) for samples in times]


def create_and_destroy(allocator: pyvma.Allocator, runs: int) -> Outcome:
    import vulkan as vk  # type: ignore[import-untyped]  # needs the loader, now known to be there

    device = vk.ffi.cast("VkDevice", allocator.device.handle)
    memory_type, usage = allocator.find_memory_type(buffer_usage=USAGE), int(USAGE)

    def ours() -> None:
        for _ in range(BUFFERS):
            allocator.create_buffer(BUFFER_BYTES, USAGE).destroy()

    def theirs() -> None:
        for _ in range(BUFFERS):
            info = vk.VkBufferCreateInfo(size=BUFFER_BYTES, usage=usage)
            buffer = vk.vkCreateBuffer(device, info, None)
            size = vk.vkGetBufferMemoryRequirements(device, buffer).size
            info = vk.VkMemoryAllocateInfo(allocationSize=size, memoryTypeIndex=memory_type)
            memory = vk.vkAllocateMemory(device, info, None)
            vk.vkBindBufferMemory(device, buffer, memory, 0)
            vk.vkDestroyBuffer(device, buffer, None)
            vk.vkFreeMemory(device, memory, None)

    return Outcome("create-destroy", "vulkan", *contest([ours, theirs], BUFFERS, runs))


def small_data(allocator: pyvma.Allocator, runs: int) -> list[Outcome]:
    data, usage = bytes(range(64)), pyvma.BufferUsage.UNIFORM_BUFFER
    arena, ring = (allocator.create_arena(usage, per_frame=it) for it in (False, True))

    parts: list[pyvma.Slice] = []
    made: list[pyvma.Buffer] = []

    def slices() -> None:
        parts.extend([arena.allocate(data=data) for _ in range(BUFFERS)])

    def frame_slices() -> list[pyvma.Slice]:
        return [ring.allocate(data=data) for _ in range(BUFFERS)]

    def buffers() -> None:
        made.extend([allocator.create_buffer(usage=usage, data=data) for _ in range(BUFFERS)])

    def tidy() -> None:
        allocator.frame_index += 1
        while parts:
            parts.pop().free()
        while made:
            made.pop().destroy()

    with arena, ring:
        ours, in_frame, theirs = contest([slices, frame_slices, buffers], BUFFERS, runs, tidy)
        if any(one.allocate(data=data).read() != data for one in (arena, ring)):
            raise SystemExit("a slice does not hold its data")
    return [
        Outcome("slice-64B", "create_buffer", ours, theirs),
        Outcome("frame-slice-64B", "create_buffer", in_frame, theirs),
    ]


def write(allocator: pyvma.Allocator, runs: int) -> Outcome:
    data = bytes(range(256)) * (COPY_BYTES // 256)
    warm = memoryview(bytearray(COPY_BYTES))
    flags = pyvma.AllocationFlags.HOST_ACCESS_SEQUENTIAL_WRITE
    with allocator.create_buffer(COPY_BYTES, USAGE, flags=flags) as buffer:

        def ours() -> None:
            for _ in range(COPIES):
                buffer.write(data)

        def theirs() -> None:
            for _ in range(COPIES):
                warm[:] = data

        outcome = Outcome("write-64MiB", "plain-copy", *contest([ours, theirs], COPIES, runs))
        if buffer.read() != data:
            raise SystemExit("the buffer does not hold what was written")
    return outcome


@contextmanager
def by_hand(
    allocator: pyvma.Allocator, targets: Sequence[pyvma.Buffer], data: bytes
) -> Iterator[Callable[[], None]]:
    """Uploads `data` to each target as a careful program would through `vulkan`: in one submission,
    from one staging buffer that stays mapped, with its command buffer, fence and barriers kept."""
    import vulkan as vk

    device, size = allocator.device, len(data)
    handle, queue = vk.ffi.cast("VkDevice", device.handle), vk.ffi.cast("VkQueue", device.queue)
    flags, family = vk.VK_COMMAND_POOL_CREATE_RESET_COMMAND_BUFFER_BIT, device.queue_family
    info = vk.VkCommandPoolCreateInfo(flags=flags, queueFamilyIndex=family)
    pool = vk.vkCreateCommandPool(handle, info, None)
    info = vk.VkCommandBufferAllocateInfo(commandPool=pool, commandBufferCount=1)
    allocated = vk.vkAllocateCommandBuffers(handle, info)
    commands, fences = allocated[0], [vk.vkCreateFence(handle, vk.VkFenceCreateInfo(), None)]
    begin = vk.VkCommandBufferBeginInfo(flags=vk.VK_COMMAND_BUFFER_USAGE_ONE_TIME_SUBMIT_BIT)
    submit = [vk.VkSubmitInfo(pCommandBuffers=[commands])]
    written, read = vk.VK_ACCESS_TRANSFER_WRITE_BIT, vk.VK_ACCESS_MEMORY_READ_BIT
    barriers = [vk.VkMemoryBarrier(srcAccessMask=written, dstAccessMask=read)]
    stages = vk.VK_PIPELINE_STAGE_TRANSFER_BIT, vk.VK_PIPELINE_STAGE_ALL_COMMANDS_BIT
    staging = allocator.create_buffer(
        size * len(targets), pyvma.BufferUsage.TRANSFER_SRC, memory_usage=pyvma.MemoryUsage.CPU_ONLY
    )
    source, *buffers = (vk.ffi.cast("VkBuffer", one.handle) for one in (staging, *targets))
    region = vk.ffi.new("VkBufferCopy *", {"size": size})

    def upload() -> None:
        vk.vkBeginCommandBuffer(commands, begin)
        for offset, buffer in zip(range(0, len(view), size), buffers, strict=True):
            view[offset : offset + size] = data
            region.srcOffset = offset
            vk.vkCmdCopyBuffer(commands, source, buffer, 1, region)
        vk.vkCmdPipelineBarrier(commands, *stages, 0, 1, barriers, 0, None, 0, None)
        vk.vkEndCommandBuffer(commands)
        vk.vkQueueSubmit(queue, 1, submit, fences[0])
        vk.vkWaitForFences(handle, 1, fences, True, 2**64 - 1)
        vk.vkResetFences(handle, 1, fences)

    with staging, staging.map() as view:
        yield upload
    vk.vkDestroyFence(handle, fences[0], None)
    vk.vkDestroyCommandPool(handle, pool, None)


def check_uploads(
    sides: Sequence[Callable[[], object]], targets: Sequence[pyvma.Buffer], data: bytes
) -> None:
    for side in sides:
        for target in targets:
            target.fill(0)
        side()
        if any(target.read() != data for target in targets):
            raise SystemExit("a buffer does not hold what was uploaded")


def upload_many(allocator: pyvma.Allocator, runs: int) -> list[Outcome]:
    data = bytes(range(256)) * (BUFFER_BYTES // 256)
    with ExitStack() as stack:
        targets = [
            stack.enter_context(allocator.create_buffer(BUFFER_BYTES, USAGE))
            for _ in range(UPLOADS)
        ]

        def batched() -> None:
            with allocator.transfers() as batch:
                for target in targets:
                    batch.write(target, data)

        def singly() -> None:
            for target in targets:
                target.write(data)

        sides = [batched, singly, stack.enter_context(by_hand(allocator, targets, data))]
        ours, *peers = contest(sides, UPLOADS, runs)
        check_uploads(sides, targets, data)
    named = zip(["pyvma-singly", "vulkan"], peers, strict=True)
    return [Outcome("upload-1000x4KiB", peer, ours, theirs) for peer, theirs in named]


def upload_large(allocator: pyvma.Allocator, runs: int) -> Outcome:
    data = bytes(range(256)) * (LARGE_UPLOAD_BYTES // 256)
    with (
        allocator.create_buffer(len(data), USAGE) as target,
        by_hand(allocator, [target], data) as peer,
    ):
        sides = [lambda: target.write(data), peer]
        outcome = Outcome("upload-256MiB", "vulkan", *contest(sides, 1, runs))
        check_uploads(sides, [target], data)
    return outcome


def read_back(allocator: pyvma.Allocator, runs: int) -> list[Outcome]:
    data, target = np.arange(COPY_BYTES // 4, dtype="u4"), np.zeros(COPY_BYTES // 4, "u4")
    with allocator.create_buffer(usage=USAGE, data=data) as buffer:

        def into_array() -> None:
            with allocator.transfers() as batch:
                batch.read_into(buffer, target)

        def as_new_array() -> Any:
            with allocator.transfers() as batch:
                found = batch.read(buffer)
            return found.to_numpy("u4")

        into_array()
        if not (np.array_equal(target, data) and np.array_equal(as_new_array(), data)):
            raise SystemExit("a batch did not read what the buffer holds")
        reused = contest([into_array, lambda: buffer.read_into(target)], 1, runs)
        fresh = contest([as_new_array, lambda: buffer.to_numpy("u4")], 1, runs)
    return [
        Outcome("batch-read-64MiB", "read_into", *reused),
        Outcome("batch-numpy-64MiB", "to_numpy", *fresh),
    ]


def write_views(allocator: pyvma.Allocator, runs: int) -> list[Outcome]:
    matrix = np.arange(COPY_BYTES // 4, dtype="u4").reshape(4096, -1)

    def write_view(workload: str, view: Any) -> Outcome:
        with allocator.create_buffer(view.nbytes, USAGE) as buffer:
            sides = [lambda: buffer.write(view), lambda: buffer.write(np.ascontiguousarray(view))]
            outcome = Outcome(workload, "numpy-copy", *contest(sides, 1, runs))
            check_uploads(sides, [buffer], view.tobytes())
        return outcome

    return [write_view("write-strided", matrix[:, ::2]), write_view("write-transposed", matrix.T)]


def print_table(device_name: str, outcomes: Sequence[Outcome]) -> None:
    line = "{:<18}{:>12}  {:<14}{:>12}  {:<16}{:<8}{}"
    print(f"From Python, on {device_name}. From the uploads on, it emulates a discrete GPU.")
    print(line.format("workload", "pyvma, us", "peer", "peer, us", "pyvma is", "target", "result"))
    for workload, peer, ours, theirs in outcomes:
        ratio, most = ours / theirs, TARGETS[workload, peer]
        measured = f"{1 / ratio:.1f}x faster" if most < 1 else f"{ratio:.2f}x the time"
        target, verdict = f"{max(most, 1 / most):g}x", "met" if ratio <= most else "missed"
        times = [f"{time / 1000:,.2f}" for time in (ours, theirs)]
        print(line.format(workload, times[0], peer, times[1], measured, target, verdict))
    print(
        "A speed-up over vulkan comes from fewer and cheaper calls out of Python, not an algorithm."
    )


def read_rows(path: Path | None) -> list[Any]:
    """The rows that other suites have already written."""
    try:
        rows = json.loads(path.read_bytes()) if path and path.exists() else []
    except (OSError, ValueError) as error:
        raise SystemExit(f"cannot add to {path}: {error}") from None
    if not isinstance(rows, list):
        raise SystemExit(f"cannot add to {path}: it does not hold a JSON list")
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--json", metavar="FILE", type=Path, help="append rows to this JSON list")
    parser.add_argument("--runs", metavar="N", type=int, default=15, help="default: %(default)s")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    rows = read_rows(arguments.json)
    try:
        device = pyvma.Device.open()
    except pyvma.VulkanError as error:
        raise SystemExit(f"the python suite needs a real driver: {error}") from None
    with device, pyvma.Allocator(device) as allocator:
        outcomes = [create_and_destroy(allocator, arguments.runs), write(allocator, arguments.runs)]
        outcomes += small_data(allocator, arguments.runs)
    with pyvma.Device.open(emulate="discrete") as emulated, pyvma.Allocator(emulated) as allocator:
        outcomes += [
            *upload_many(allocator, arguments.runs),
            upload_large(allocator, arguments.runs),
            *read_back(allocator, arguments.runs),
            *write_views(allocator, arguments.runs),
        ]
    print_table(device.name, outcomes)
    if arguments.json:
        times = {
            (outcome.workload, implementation): value
            for outcome in outcomes
            for implementation, value in (("pyvma", outcome.ours), (outcome.peer, outcome.theirs))
        }
        rows += [
            {
                "suite": "python",
                "workload": workload,
                "implementation": implementation,
                "metric": "ns_per_op",
                "value": value,
            }
            for (workload, implementation), value in times.items()
        ]
        arguments.json.write_text(json.dumps(rows, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
