"""The allocator's machine draws arenas, and the kit does not blame the allocator for a user's."""

from contextlib import suppress

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import rule

import pyvma
from pyvma.testing import (
    AllocatorMachine,
    ExtremeAllocatorMachine,
    check_invariants,
    checked_allocator,
    requests,
)
from rig.machines import gpu, only, run, tight
from rig.scenarios import KIB, STORAGE

STATES = [
    *(f"plain slices in {memory} memory" for memory in ("device", "coherent", "non-coherent")),
    *(f"per-frame slices in {memory} memory" for memory in ("coherent", "non-coherent")),
    "slices larger than the buffers",
    "slices at odd alignments",
    "slices with a binding range",
    "slices written directly",
    "copies between slices",
    "slices freed",
    "slices retired",
    "slices freed under a batch",
    "slices whose frame came due",
    "freed slices in held work",
    "due slices in held work",
    "arenas trimmed",
    "slices ended by a close",
    "arenas closed over a retired slice",
]
FEW = {"requests": requests(max_size=KIB), **only("slice_an_arena")}


def test_slices_agree_with_the_model_in_every_memory():
    run(AllocatorMachine, 8, STATES, profiles=st.just("mobile"), **FEW)


def test_slices_agree_with_the_model_in_a_full_heap_under_the_debug_options():
    attributes = {"profiles": st.just(gpu(1024)), "allocator_settings": tight([16])}
    rules = only("slice_an_arena", "defragment", "free", "compact", "manage_pools")
    run(AllocatorMachine, 4, ["slices", "arenas out of memory"], **attributes, **rules)


def test_slices_agree_with_the_model_under_every_key_and_setting():
    run(ExtremeAllocatorMachine, 8, ["slices freed under a batch"], **FEW)


@pytest.mark.compares_copies
def test_slices_are_valid_on_the_real_driver(shared_device):
    attributes = {"profiles": st.just("mobile"), "emulate": shared_device}
    run(AllocatorMachine, 3, ["copies between slices"], 3, **attributes, **FEW)


class Uniforms(AllocatorMachine):
    """It lists nothing, and never closes an arena."""

    @rule(per_frame=st.booleans())
    def draw(self, per_frame):
        with suppress(pyvma.OutOfDeviceMemoryError):
            part = self.allocator.create_arena(STORAGE, per_frame=per_frame).allocate(data=b"abcd")
            self.counts["own per-frame slices" if per_frame else "own slices"] += 1
            if not per_frame:
                self.allocator.retire(part)


def test_a_subclass_may_have_arenas_of_its_own():
    states = ["own slices", "own per-frame slices", "slices"]
    run(Uniforms, 4, states, **only("slice_an_arena", "manage_pools"))


@pytest.mark.parametrize("flags", [0, pyvma.AllocationFlags.DEDICATED_MEMORY])
def test_check_invariants_allows_for_arenas_and_still_finds_a_leak(flags):
    with checked_allocator() as allocator, allocator.create_buffer(4, STORAGE) as buffer:
        with allocator.create_arena(STORAGE, flags=flags) as arena:
            allocator.retire(arena.allocate(8))
            check_invariants(allocator, [buffer])
            with pytest.raises(AssertionError, match=r"1 allocation.* but 0 were listed"):
                check_invariants(allocator, [])
        check_invariants(allocator, [buffer])


def test_an_unfreed_slice_is_a_leak_unless_it_is_per_frame():
    with (
        pytest.raises(AssertionError, match=r"1 leaked.*meshes \(arena\): 1 slice"),
        checked_allocator() as allocator,
    ):
        for name, per_frame in [("ring", True), ("meshes", False)]:
            allocator.create_arena(STORAGE, name=name, per_frame=per_frame).allocate(data=b"abcd")
    with checked_allocator() as allocator:
        allocator.create_arena(STORAGE, per_frame=True).allocate(data=b"abcd")
