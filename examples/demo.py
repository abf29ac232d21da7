"""Creates, fills, churns, defragments and verifies thousands of buffers and some images.

    python examples/demo.py [--device NAME] [--record FILE]

It needs only pyvma. Where there is no Vulkan driver it says so and runs on a simulated GPU.
"""

import argparse
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pyvma
from pyvma import AllocationFlags, BufferUsage, ImageLayout, ImageTiling, ImageUsage

BUFFERS, IMAGES, REPLACEMENTS = 4000, 48, 8000
MIB = 1 << 20
HOST_ACCESS = AllocationFlags.HOST_ACCESS_RANDOM
LINEAR_IMAGE: dict[str, Any] = {
    "format": 37,  # VK_FORMAT_R8G8B8A8_UNORM
    "usage": ImageUsage.SAMPLED,
    "tiling": ImageTiling.LINEAR,
    "initial_layout": ImageLayout.PREINITIALIZED,
}


class Scene:
    """Resources, each with the bytes that it ought to hold."""

    def __init__(self, allocator: pyvma.Allocator) -> None:
        self.allocator = allocator
        # The images are linear and host-visible, so that filling them takes no command buffer. Such
        # images cannot move; a pool of their own keeps them from holding on to the buffers' blocks.
        with allocator.create_image((1, 1), flags=HOST_ACCESS, **LINEAR_IMAGE) as sample:
            host_type = sample.allocation.memory_type
        self.image_pool = allocator.create_pool(host_type, block_size=2 * MIB)
        self.rng = random.Random(1)
        self.noise = memoryview(self.rng.randbytes(2 * MIB))
        self.items: list[tuple[pyvma.Buffer | pyvma.Image, memoryview]] = []

    def pattern(self, size: int) -> memoryview:
        start = self.rng.randrange(len(self.noise) - size)
        return self.noise[start : start + size]

    def add_buffer(self) -> None:
        data = self.pattern(int(2 ** self.rng.uniform(8, 17)))
        buffer = self.allocator.create_buffer(len(data), BufferUsage.STORAGE_BUFFER)
        buffer.write(data)  # staged through the queue where the memory is not host-visible
        self.items.append((buffer, data))

    def add_image(self) -> None:
        side = self.rng.choice((64, 128, 256))
        image = self.allocator.create_image((side, side), pool=self.image_pool, **LINEAR_IMAGE)
        data = self.pattern(image.allocation.size)
        image.allocation.write(data)
        self.items.append((image, data))

    def remove_any(self) -> pyvma.Buffer | pyvma.Image:
        resource, _ = self.items.pop(self.rng.randrange(len(self.items)))
        resource.destroy()
        return resource

    def replace_any(self) -> None:
        if isinstance(self.remove_any(), pyvma.Image):
            self.add_image()
        else:
            self.add_buffer()

    def count_damaged(self) -> int:
        return sum(item.allocation.read(len(data)) != bytes(data) for item, data in self.items)


@contextmanager
def step(allocator: pyvma.Allocator, title: str) -> Iterator[None]:
    """Time a step, then print a row with the memory in use after it."""
    start = time.perf_counter()
    yield
    elapsed, now = time.perf_counter() - start, allocator.statistics()
    print(
        f"{title:<44}{elapsed * 1000:>7,.0f} ms{now.allocation_count:>11,}"
        f"{now.allocation_bytes / MIB:>7.1f} MiB{now.block_count:>8}"
        f"{now.block_bytes / MIB:>7.1f} MiB"
    )


def run(device: pyvma.Device, workload: str | None = None) -> None:
    blocks: list[int] = []
    with (
        pyvma.Allocator(
            device,
            preferred_block_size=8 * MIB,  # small, so that a small demo has many blocks
            on_allocate=lambda _type, _memory, size: blocks.append(size),
        ) as allocator,
        allocator.recording(workload) if workload else nullcontext(),
    ):
        scene = Scene(allocator)
        print(f"Device: {device.name}\n")
        print(f"{'Step':<44}{'Time':>10}{'Resources':>11}{'Live':>11}{'Blocks':>8}{'Reserved':>11}")
        with step(allocator, f"Create and fill {BUFFERS:,} buffers, {IMAGES} images"):
            for _ in range(BUFFERS):
                scene.add_buffer()
            for _ in range(IMAGES):
                scene.add_image()
        with step(allocator, f"Replace {REPLACEMENTS:,} at random"):
            for _ in range(REPLACEMENTS):
                scene.replace_any()
        with step(allocator, "Destroy half at random"):
            for _ in range(len(scene.items) // 2):
                scene.remove_any()
        before = allocator.statistics()
        with step(allocator, "Defragment"):
            result = allocator.defragment()
        after = allocator.statistics()
        with step(allocator, "Read back and compare every byte"):
            damaged, checked = scene.count_damaged(), len(scene.items)
        with step(allocator, "Destroy the rest"):
            while scene.items:
                scene.remove_any()
            scene.image_pool.close()
            allocator.trim()

    created = BUFFERS + IMAGES + REPLACEMENTS
    if damaged:
        raise SystemExit(f"{damaged:,} of {checked:,} resources hold the wrong bytes")
    print(f"\n{created:,} resources took {len(blocks)} vkAllocateMemory calls.")
    print(
        f"Defragmenting moved {len(result.moved):,} of them ({result.bytes_moved / MIB:.1f} MiB): "
        f"{before.block_count} blocks ({before.block_bytes / MIB:.0f} MiB) before, "
        f"{after.block_count} blocks ({after.block_bytes / MIB:.0f} MiB) after."
    )
    print(f"All {checked:,} survivors kept every byte.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", metavar="NAME", help="part of a device's name")
    parser.add_argument("--record", metavar="FILE", help="write a workload for `pyvma replay`")
    arguments = parser.parse_args()
    name = arguments.device
    try:
        device = pyvma.Device.open(name)
    except (pyvma.VulkanError, ValueError) as error:
        if name is not None:
            raise SystemExit(str(error)) from None
        print(f"No real device: {error}.\nRunning on a simulated GPU instead.\n")
        device = pyvma.Device.simulated("discrete")
    with device:
        run(device, arguments.record)


if __name__ == "__main__":
    main()
