"""A texture cache of a fixed size, in which the allocator evicts what has not been used lately.

    python examples/texture_cache.py [SIMULATED_PRESET]

A camera pans across a strip of tiles and back. The tiles need several times the cache's memory.
"""

import sys

import pyvma
from pyvma import AllocationFlags, ImageUsage

TILES, VISIBLE, FRAMES_PER_TILE, FRAMES_IN_FLIGHT = 100, 8, 4, 2
CACHE_BYTES = 8 << 20
RGBA8 = 37  # VK_FORMAT_R8G8B8A8_UNORM
USAGE = ImageUsage.SAMPLED | ImageUsage.TRANSFER_DST


class TextureCache:
    def __init__(self, allocator: pyvma.Allocator) -> None:
        self.allocator = allocator
        self.pool = allocator.create_pool(
            allocator.find_memory_type(image_usage=USAGE),
            block_size=CACHE_BYTES,
            max_blocks=1,
            frames_in_use=FRAMES_IN_FLIGHT,  # what the GPU may still be reading is never evicted
            name="texture cache",
        )
        self.images: dict[int, pyvma.Image] = {}
        self.hits = self.loads = self.reloads = 0

    def get(self, tile: int) -> pyvma.Image:
        """The tile's image, which is safe from eviction while this frame is in flight."""
        if (image := self.images.get(tile)) is not None:
            if image.allocation.touch():
                self.hits += 1
                return image
            image.destroy()  # its memory was taken, but the VkImage is still ours to destroy
            self.reloads += 1
        self.loads += 1
        self.images[tile] = self.allocator.create_image(
            (256, 256),
            RGBA8,
            USAGE,
            pool=self.pool,
            flags=AllocationFlags.CAN_BECOME_LOST | AllocationFlags.CAN_MAKE_OTHER_LOST,
            name=f"tile {tile}",
        )
        return self.images[tile]  # a renderer would upload the pixels here

    def close(self) -> None:
        for image in self.images.values():
            image.destroy()
        self.pool.close()


def run(device: pyvma.Device) -> None:
    there = list(range(TILES - VISIBLE + 1))
    with pyvma.Allocator(device) as allocator:
        cache = TextureCache(allocator)
        for left in there + there[::-1]:
            for _ in range(FRAMES_PER_TILE):
                allocator.frame_index += 1
                images = [cache.get(tile) for tile in range(left, left + VISIBLE)]
                if any(image.allocation.is_lost for image in images):
                    raise SystemExit("a tile in use was evicted")
        resident = cache.pool.statistics()
        print(
            f"{allocator.frame_index} frames: {cache.hits:,} hits and {cache.loads} loads, "
            f"{cache.reloads} of them after an eviction. "
            f"{resident.allocation_count} of {TILES} tiles are in {resident.block_bytes >> 20} MiB."
        )
        cache.close()


if __name__ == "__main__":
    with pyvma.Device.simulated(sys.argv[1]) if sys.argv[1:] else pyvma.Device.open() as device:
        run(device)
