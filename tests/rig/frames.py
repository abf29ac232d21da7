"""A renderer's loop on the simulator, with work held back for as long as frames are in flight."""


class Frames:
    def __init__(self, allocator, latency=2):
        self.allocator, self.simulator = allocator, allocator.device.simulator
        self.simulator.latency = latency

    def advance(self):
        self.simulator.end_frame()
        self.allocator.frame_index += 1

    def run(self, count, **options):
        """What `compact` moves in so many frames."""
        moved = []
        for _ in range(count):
            self.advance()
            moved += self.allocator.compact(**options)
        return moved

    def until_a_move(self):
        """Stops in the frame of the first move, whose copy has therefore not run."""
        return next(moved for _ in range(100) if (moved := self.run(1)))
