"""`check_ranges` and `RangeAllocatorMachine`, on sound allocators and on faulty ones."""

from collections import Counter, deque
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import run_state_machine_as_test

import pyvma
from pyvma.testing import RangeAllocatorMachine, check_ranges


@pytest.mark.parametrize(
    "ranges",
    [
        [],
        [(0, 100, 256)],
        [(60, 40, 12), (0, 60)],
        [(0, 100, 0), (50, 0, 1), (100, 0, 1)],
        np.array([[0, 8, 8], [8, 8, 8]], np.uint8),
        iter([[0, 1, 1]]),
    ],
)
def test_sound_ranges_pass(ranges):
    check_ranges(ranges, 100)


@pytest.mark.parametrize(
    ("ranges", "error", "message"),
    [
        ([(50, 9), (90, 1), (0, 51)], AssertionError, "'range 2' at 0..51 overlaps 'range 0'"),
        ([(0, 8), (0, 8)], AssertionError, "overlaps"),
        ([(0, 90), (5, 0), (20, 1)], AssertionError, "overlaps"),
        ([(8, 1, 16)], AssertionError, "not aligned to 16"),
        ([(96, 5, 1)], AssertionError, "beyond its block of 100"),
        ([(101, 0, 1)], AssertionError, "beyond"),
        ([(-4, 4, 4)], AssertionError, "starts before"),
        (np.array([[90, 200]], np.uint8), AssertionError, "90..290"),
        ([(0, 1), (None, 4, 1)], TypeError, "range 1 must be integers"),
        ([(0.0, 4, 1)], TypeError, "must be integers"),
        ([(0, 1, 1, 1)], TypeError, "must be integers"),
        ((0, 4, 1), TypeError, "range 0 must be"),
        ([(0, -1, 1)], ValueError, "negative size"),
    ],
)
def test_unsound_ranges_are_named(ranges, error, message):
    with pytest.raises(error, match=message):
        check_ranges(ranges, 100)


class FirstFit:
    """A free list that returns an offset, or None. `fault` names the one thing it does wrong."""

    def __init__(self, capacity, fault=None):
        self.holes, self.sizes, self.fault = (
            [(0, capacity + capacity // 8 * (fault == "overruns"))],
            {},
            fault,
        )

    def allocate(self, size, alignment=1):
        holes = {"refuses": [], "skips holes": self.holes[-1:]}.get(self.fault, self.holes)
        for start, end in holes:
            offset = start if self.fault == "misaligns" else start + -start % alignment
            if offset + size <= end:
                self.holes.remove((start, end))
                self.add(offset + size - (self.fault == "overlaps"), end)
                if self.fault != "loses padding":
                    self.add(start, offset)
                self.sizes[offset] = size
                return offset
        return None

    def free(self, offset):
        size = self.sizes.pop(offset)
        if self.fault != "leaks":
            self.add(offset, offset + size + 4 * (self.fault == "frees too much"))

    def add(self, start, end):
        for low, high in list(self.holes) if self.fault != "never merges" else []:
            if high == start or low == end:
                self.holes.remove((low, high))
                start, end = min(start, low), max(end, high)
        if start < end:
            self.holes = sorted([*self.holes, (start, end)])


class Raising(FirstFit):
    def allocate(self, size):
        if (offset := super().allocate(size)) is None:
            raise LookupError("full")
        return SimpleNamespace(offset=offset)

    def free(self, handle):
        super().free(handle.offset)


class Drifting(Raising):
    def allocate(self, size):
        if hasattr(self, "last"):
            self.last.offset += 1
        self.last = super().allocate(size)
        return self.last


class Stack:
    def __init__(self, capacity):
        self.capacity, self.ends = capacity, [0]

    def allocate(self, size, alignment):
        offset = self.ends[-1] + -self.ends[-1] % alignment
        if offset + size > self.capacity:
            return False
        self.ends.append(offset + size)
        return offset

    def give_back(self, offset, size):
        assert self.ends.pop() == offset + size


class Slots:
    """A queue of 64-byte slots in two blocks, which must come back in order."""

    def __init__(self, capacity):
        self.idle = deque((block, at) for block in "ab" for at in range(0, capacity, 64))
        self.busy = deque()

    def allocate(self, size):
        assert size <= 64
        if not self.idle:
            raise MemoryError
        self.busy.append(self.idle.popleft())
        return self.busy[-1]

    def free(self, slot):
        assert self.busy.popleft() == slot
        self.idle.append(slot)


def run(make, examples=15, **attributes):
    reached = Counter()

    def teardown(self):
        reached.update(self.counts)
        RangeAllocatorMachine.teardown(self)

    members = {"create": staticmethod(make), "teardown": teardown, **attributes}
    options = settings(
        max_examples=examples,
        stateful_step_count=12,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(type("Machine", (RangeAllocatorMachine,), members), settings=options)
    return reached


RAISING = {"alignments": None, "full_errors": (LookupError,)}
SLOTS = {
    "capacities": st.just(256),
    "sizes": st.integers(1, 64),
    "alignments": None,
    "free_order": "oldest",
    "offset_of": lambda self, slot: slot[1],
}
SOUND = {
    "offsets": (FirstFit, {"finds_every_gap": True}),
    "objects": (Raising, RAISING),
    "stack": (Stack, {"free_order": "newest", "free": lambda s, *a: s.subject.give_back(*a)}),
    "bump": (Stack, {"recovers": False, "free": lambda *_: None}),
    "slots": (Slots, {**SLOTS, "block_of": lambda self, slot: slot[0]}),
    "virtual block": (pyvma.VirtualBlock, {"free": lambda self, handle, size: handle.free()}),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_allocator_passes_and_is_filled(name):
    make, attributes = SOUND[name]
    assert run(make, **attributes).keys() == {"allocations", "frees", "out of memory"}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("overlaps", "overlaps"),
        ("misaligns", "not aligned"),
        ("overruns", "beyond its block"),
        ("frees too much", "overlaps|beyond its block|not merged"),
        ("refuses", "although all"),
        ("leaks", "lost or not merged|although all"),
        ("loses padding", "lost or not merged"),
        ("never merges", "lost or not merged"),
        ("skips holes", "but fit among"),
    ],
)
def test_a_faulty_allocator_is_caught(fault, message):
    with pytest.raises(AssertionError, match=message):
        run(lambda size: FirstFit(size, fault), 100, finds_every_gap=fault == "skips holes")


@pytest.mark.parametrize(
    ("make", "attributes", "error", "message"),
    [
        (Drifting, RAISING, AssertionError, "has moved"),
        (Slots, SLOTS, AssertionError, "overlaps"),
        (Raising, {"alignments": None}, LookupError, "full"),
        (Slots, {"alignments": None, "sizes": st.just(1)}, TypeError, "define offset_of"),
        (FirstFit, {"free_order": "fifo"}, ValueError, "free_order must be"),
        (None, {"create": RangeAllocatorMachine.create}, NotImplementedError, "define create"),
    ],
)
def test_what_the_machine_was_not_told_to_expect_fails(make, attributes, error, message):
    with pytest.raises(error, match=message):
        run(make, 100, **attributes)
