"""The allocator's machine allows for what a subclass retires, and for nothing else that is held."""

from contextlib import suppress

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import rule

import pyvma
from pyvma import AllocationFlags as Flags
from pyvma.testing import AllocatorMachine, _placement
from rig.machines import gpu, run, tight
from rig.scenarios import KIB, STORAGE

SMALL = {"profiles": st.just(gpu(1024)), "allocator_settings": tight()}
# These would trip over the planted fault in ways of their own.
COMPOUND_RULES = dict.fromkeys(["defragment", "defragment_in_passes", "compact", "manage_pools"])


class Streaming(AllocatorMachine):
    def __init__(self):
        super().__init__()
        self.meshes = []

    def own_allocations(self):
        return self.meshes

    @rule(
        size=st.integers(1, 50).map(lambda count: count * 4 * KIB),
        flags=st.sampled_from([0, Flags.DEDICATED_MEMORY]),
        ending=st.sampled_from(["at once", "later", "with a ticket"]),
    )
    def stream(self, size, flags, ending):
        while self.meshes:
            self.allocator.retire(self.meshes.pop())
            self.counts["retired later"] += 1
        with suppress(pyvma.OutOfDeviceMemoryError):
            self.meshes.append(self.allocator.create_buffer(size, STORAGE | 3, flags=flags))
            if ending == "at once":
                self.allocator.retire(self.meshes.pop())
            elif ending == "with a ticket":
                with self.allocator.transfers() as batch:
                    batch.write(self.meshes[-1], bytes(size))
                    self.allocator.retire(self.meshes.pop(), ticket=batch.submit())
            self.counts[ending] += 1

    def teardown(self):
        for mesh in self.meshes:
            self.allocator.retire(mesh)
        super().teardown()


def test_what_a_subclass_retires_is_not_blamed_on_the_allocator():
    states = ["at once", "retired later", "with a ticket", "out of memory"]
    run(Streaming, 25, states, steps=12, **SMALL)


def test_a_free_that_keeps_its_memory_is_still_caught(monkeypatch):
    def free(model, entry, original=_placement.free):
        if entry.home.pool or entry.view is not None or entry.is_lost:
            return original(model, entry)
        model.allocator.retire(entry.resource or entry.allocation)
        model.entries.remove(entry)
        model.counts["kept"] += 1

    monkeypatch.setattr(_placement, "free", free)
    with pytest.raises(AssertionError, match="freed, but still held without cause"):
        run(AllocatorMachine, 10, ["kept"], **SMALL, **COMPOUND_RULES)
