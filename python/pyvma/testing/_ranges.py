"""Checks for an allocator that the user wrote, which is known only by the offsets that it gives."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from operator import index
from typing import Any, ClassVar, Literal, NamedTuple

from hypothesis import event
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from pyvma import OutOfDeviceMemoryError
from pyvma.testing import _layout as layout
from pyvma.testing import _strategies as strategies
from pyvma.testing._layout import Rules, Span, require
from pyvma.testing._strategies import SELECTIONS, chosen_by, some

# An allocator that grows never refuses, so filling one stops here.
_MOST_TO_FILL = 256


def check_ranges(ranges: Iterable[Sequence[int]], capacity: int) -> None:
    """Raise AssertionError unless the ranges are aligned, apart and within `capacity` bytes.

    Each is `(offset, size, alignment)` or `(offset, size)`, in any order. An alignment need not be
    a power of two, and a range of size 0 overlaps nothing.
    """
    __tracebackhide__ = True
    if index(capacity) < 0:
        raise ValueError(f"capacity must not be negative, not {capacity}")
    _check_spans([_span(number, item) for number, item in enumerate(ranges)], index(capacity))


def _span(number: int, item: Sequence[int]) -> Span:
    try:
        offset, size, alignment = map(index, (*item, 1) if len(item) == 2 else item)
    except (TypeError, ValueError):
        raise TypeError(
            f"range {number} must be integers, (offset, size, alignment) or (offset, size), "
            f"not {item!r}"
        ) from None
    if size < 0 or alignment < 0:
        raise ValueError(f"range {number} has a negative size or alignment: {item!r}")
    return Span(0, offset, size, alignment or 1, name=f"range {number}")


def _check_spans(spans: Sequence[Span], capacity: int) -> None:
    __tracebackhide__ = True
    for span in spans:
        if span.offset < 0:
            raise AssertionError(f"{span} starts before its block")
        if not span.size:
            layout.check_block([span], capacity, Rules())
    for group in layout.by_memory(span for span in spans if span.size).values():
        layout.check_block(group, capacity, Rules())


class _Held(NamedTuple):
    handle: Any
    span: Span


def _requests(machine: "RangeAllocatorMachine") -> st.SearchStrategy[tuple[int, int]]:
    usual = strategies.sizes(max(1, machine.capacity // 4))
    return st.tuples(
        usual if machine.sizes is None else machine.sizes,
        st.just(1) if machine.alignments is None else machine.alignments,
    )


class RangeAllocatorMachine(RuleBasedStateMachine):
    """Allocates from and frees to an allocator of your own at random, and checks every step.

    Subclass it and define `create`. As it stands it calls `allocate(size, alignment)`, expects an
    offset or an object with `offset`, and hands that to `free`. Override what differs.
    """

    capacities: ClassVar[st.SearchStrategy[int]] = st.sampled_from([1024, 65536, 1 << 20])
    """What `create` gets."""
    sizes: ClassVar[st.SearchStrategy[int] | None] = None
    """The sizes to ask for. By default, any up to a quarter of the capacity."""
    alignments: ClassVar[st.SearchStrategy[int] | None] = st.sampled_from([1, 4, 16, 64, 256])
    """The alignments to ask for; None if `allocate` takes only a size."""
    full_errors: ClassVar[tuple[type[Exception], ...]] = (MemoryError, OutOfDeviceMemoryError)
    """The exceptions that mean "no room", as returning None or False does."""
    free_order: ClassVar[Literal["any", "oldest", "newest"]] = "any"
    """Which allocation may be freed: "oldest" suits a ring, and "newest" a stack."""
    finds_every_gap: ClassVar[bool] = False
    """Whether it is a fault to refuse a request that fits between the live allocations."""
    recovers: ClassVar[bool] = True
    """Whether, once everything is freed, it must grant as much as a new one."""

    subject: Any
    """The allocator under test, from the first rule on."""
    capacity: int
    """Its size, or that of each of its blocks."""
    counts: Counter[str]
    """How often this run has met allocations, frees and out-of-memory."""

    def __init__(self) -> None:
        super().__init__()
        if self.free_order not in ("any", "oldest", "newest"):
            raise ValueError(f"free_order must be any, oldest or newest, not {self.free_order!r}")
        self.counts = Counter()
        self._earlier_error = sys.exception()
        # Oldest first.
        self._held: list[_Held] = []
        self._blocks: dict[Hashable, int] = {}
        self._largest = (0, 1)

    def create(self, capacity: int) -> Any:
        """A new, empty allocator. A run makes two, to compare a used one with a new one."""
        raise NotImplementedError("define create(self, capacity) to return your allocator")

    def allocate(self, size: int, alignment: int) -> Any:
        """Asks `self.subject` for a range. The result is that range's handle, or None if full."""
        if self.alignments is None:
            return self.subject.allocate(size)
        return self.subject.allocate(size, alignment)

    def free(self, handle: Any, size: int) -> None:
        """Gives a range back to `self.subject`. `size` is what was asked for."""
        self.subject.free(handle)

    def offset_of(self, handle: Any) -> int:
        """Where a range starts."""
        try:
            return index(getattr(handle, "offset", handle))
        except TypeError:
            raise TypeError(
                f"allocate gave {handle!r}, which is not an integer and has no integer `offset`; "
                "define offset_of(self, handle)"
            ) from None

    def block_of(self, handle: Any) -> Hashable:
        """Which block a range is in, if there are several. Each has `capacity` bytes."""
        return None

    def _place(self, handle: Any) -> tuple[int, int]:
        block = self._blocks.setdefault(self.block_of(handle), len(self._blocks))
        return block, self.offset_of(handle)

    def _spans(self) -> list[Span]:
        return [held.span for held in self._held]

    def _take(self, size: int, alignment: int) -> bool:
        try:
            handle = self.allocate(size, alignment)
        except self.full_errors:
            return False
        if handle is None or handle is False:
            return False
        name = f"allocation {self.counts['allocations']}"
        self._held.append(_Held(handle, Span(*self._place(handle), size, alignment, name=name)))
        self.counts["allocations"] += 1
        return True

    def _release(self, which: slice) -> None:
        chosen = list(some(self._held, which))
        if self.free_order != "any":
            chosen = self._held[:: 1 if self.free_order == "oldest" else -1][: len(chosen)]
        for held in chosen:
            self.free(held.handle, held.span.size)
            self._held = [other for other in self._held if other is not held]
            self.counts["frees"] += 1

    def _judge_refusal(self, size: int, alignment: int) -> None:
        spans, what = self._spans(), f"{size} bytes aligned to {alignment} were refused"
        if self.finds_every_gap:
            blocks = dict.fromkeys({span.memory for span in spans} or {0}, self.capacity)
            require(
                not layout.fits(blocks, spans, Span(0, 0, size, alignment), Rules()),
                f"{what}, but fit among:" + ("".join(f"\n  {one}" for one in spans) or " nothing"),
            )
        # Without this, an allocator that refuses everything would pass.
        is_as_new = not spans and (self.recovers or not self.counts["allocations"])
        require(
            not is_as_new or max(size, alignment) > self.capacity // 4,
            f"{what}, although all {self.capacity} bytes are free",
        )

    @initialize(capacity=chosen_by("capacities"))
    def start(self, capacity: int) -> None:
        self.capacity, self.subject = capacity, self.create(capacity)

    @rule(
        requests=st.lists(st.runner().flatmap(_requests), min_size=1, max_size=3),
        times=st.sampled_from([1, 3, 8]),
    )
    def allocate_some(self, requests: list[tuple[int, int]], times: int) -> None:
        for request in requests * times:
            self._largest = max(self._largest, request)
            if not self._take(*request):
                self.agrees_with_the_model()
                self._judge_refusal(*request)
                self.counts["out of memory"] += 1

    @rule(which=SELECTIONS)
    def free_some(self, which: slice) -> None:
        self._release(which)

    @invariant()
    def agrees_with_the_model(self) -> None:
        for handle, span in self._held:
            require(self._place(handle) == span[:2], f"{span} has moved to {handle!r}")
        _check_spans(self._spans(), self.capacity)

    def _fill(self, request: tuple[int, int]) -> int:
        """How many times a request is granted, starting and ending with nothing held."""
        while len(self._held) < _MOST_TO_FILL and self._take(*request):
            pass
        self.agrees_with_the_model()
        count = len(self._held)
        self._release(slice(0, None, 1))
        return count

    def teardown(self) -> None:
        """Free everything, and check that the allocator then grants as much as a new one."""
        # After a failure the model is stale, and more errors would hide the first.
        if not hasattr(self, "subject") or sys.exception() is not self._earlier_error:
            return
        for name in self.counts:
            event(f"reached: {name}")
        self._release(slice(0, None, 1))
        if not self.recovers or not self._largest[0]:
            return
        probes = [(self.capacity, 1)] * (self.sizes is None) + [self._largest]
        granted = [self._fill(probe) for probe in probes]
        self.subject = self.create(self.capacity)
        for probe, count in zip(probes, granted, strict=True):
            expected = self._fill(probe)
            require(
                count >= expected,
                f"with everything freed, {probe[0]} bytes are granted {count} time(s), but "
                f"{expected} by a new allocator: freed ranges are lost or not merged",
            )
