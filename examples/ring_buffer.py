"""Per-frame data in a ring: one block of a linear pool, reused for ever with no driver call.

    python examples/ring_buffer.py [SIMULATED_PRESET]

Each frame allocates at the ring's head. Once the GPU has finished a frame, its allocations are
freed from the tail.
"""

import random
import sys
from collections import deque

import pyvma
from pyvma import AllocationFlags, BufferUsage

FRAMES, FRAMES_IN_FLIGHT, DRAWS = 300, 3, 16
RING_BYTES = 256 << 10
USAGE = BufferUsage.UNIFORM_BUFFER
FLAGS = AllocationFlags.HOST_ACCESS_SEQUENTIAL_WRITE | AllocationFlags.MAPPED

Frame = list[tuple[pyvma.Buffer, bytes]]


def retire(frame: Frame) -> None:
    """Free a frame's uniforms. A renderer would first wait for that frame's fence."""
    for buffer, uniforms in frame:
        if buffer.read() != uniforms:
            raise SystemExit("a frame in flight was overwritten")
        buffer.destroy()


def run(device: pyvma.Device) -> None:
    rng = random.Random(1)
    in_flight: deque[Frame] = deque()
    written = laps = head = 0
    with pyvma.Allocator(device) as allocator:
        memory_type = allocator.find_memory_type(buffer_usage=USAGE, flags=FLAGS)
        # A linear pool wraps round only if it cannot grow.
        ring = allocator.create_pool(
            memory_type, algorithm="linear", block_size=RING_BYTES, min_blocks=1, max_blocks=1
        )
        for _ in range(FRAMES):
            if len(in_flight) == FRAMES_IN_FLIGHT:
                retire(in_flight.popleft())
            frame: Frame = []
            for _ in range(DRAWS):
                uniforms = rng.randbytes(rng.randrange(64, 4096))
                buffer = allocator.create_buffer(len(uniforms), USAGE, pool=ring, flags=FLAGS)
                buffer.write(uniforms)
                frame.append((buffer, uniforms))
                written += len(uniforms)
                laps += buffer.allocation.offset < head
                head = buffer.allocation.offset
            in_flight.append(frame)
        while in_flight:
            retire(in_flight.popleft())
        ring.close()
    print(
        f"{FRAMES} frames sent {written >> 10:,} KiB through a ring of {RING_BYTES >> 10} KiB, "
        f"which wrapped {laps} times."
    )


if __name__ == "__main__":
    with pyvma.Device.simulated(sys.argv[1]) if sys.argv[1:] else pyvma.Device.open() as device:
        run(device)
