"""The `python` suite: what pyvma costs from Python on the real driver, beside the alternatives.

    python crates/vma-bench/python_suite.py [--json FILE] [--runs N]

It needs a release build of pyvma, and the `vulkan` package. The two sides of a contest take turns,
so that a noisy machine slows both, and each figure is a median.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pyvma

BUFFERS, BUFFER_BYTES = 2000, 4096
COPY_BYTES, COPIES = 64 << 20, 3
LEAST_SPEED_UP, MOST_COPY_RATIO = 20.0, 1.2
USAGE = pyvma.BufferUsage.STORAGE_BUFFER


class Outcome(NamedTuple):
    """Nanoseconds an operation, for pyvma and for its peer."""

    workload: str
    peer: str
    ours: float
    theirs: float


def contest(sides: list[Callable[[], None]], operations: int, runs: int) -> list[float]:
    """The median time of each side, after a turn to warm up."""
    times: list[list[float]] = [[] for _ in sides]
    for run in range(runs + 1):
        turns = list(zip(sides, times, strict=True))
        for side, samples in turns[::-1] if run % 2 else turns:
            start = time.perf_counter_ns()
            side()
            samples.append((time.perf_counter_ns() - start) / operations)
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


def print_table(device_name: str, calls: Outcome, copy: Outcome) -> None:
    speed_up, ratio = calls.theirs / calls.ours, copy.ours / copy.theirs
    rows = [
        (calls, f"{speed_up:.1f}x faster", f"{LEAST_SPEED_UP:g}x", speed_up >= LEAST_SPEED_UP),
        (copy, f"{ratio:.2f}x the time", f"{MOST_COPY_RATIO:g}x", ratio <= MOST_COPY_RATIO),
    ]
    line = "{:<16}{:>12}  {:<12}{:>12}  {:<16}{:<8}{}"
    print(f"From Python, on {device_name}")
    print(line.format("workload", "pyvma, us", "peer", "peer, us", "pyvma is", "target", "result"))
    for outcome, measured, target, is_met in rows:
        ours, theirs = (f"{time / 1000:,.2f}" for time in (outcome.ours, outcome.theirs))
        verdict = "met" if is_met else "missed"
        print(line.format(outcome.workload, ours, outcome.peer, theirs, measured, target, verdict))
    print("The speed-up comes from two calls out of Python in place of six, not from an algorithm.")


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
        outcomes = create_and_destroy(allocator, arguments.runs), write(allocator, arguments.runs)
    print_table(device.name, *outcomes)
    if arguments.json:
        rows += [
            {
                "suite": "python",
                "workload": outcome.workload,
                "implementation": implementation,
                "metric": "ns_per_op",
                "value": value,
            }
            for outcome in outcomes
            for implementation, value in (("pyvma", outcome.ours), (outcome.peer, outcome.theirs))
        ]
        arguments.json.write_text(json.dumps(rows, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
