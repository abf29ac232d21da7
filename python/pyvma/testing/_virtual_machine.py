"""`VirtualBlockMachine`: random calls on a virtual block, against the kit's model of memory."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import cycle
from typing import ClassVar

from hypothesis import event
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from pyvma import AllocationFlags as Flags
from pyvma import (
    DefragmentationPass,
    OutOfDeviceMemoryError,
    StateError,
    VirtualAllocation,
    VirtualBlock,
)
from pyvma.testing import _layout as layout
from pyvma.testing._allocator_machine import ANSWERS, PASS_CHOICES
from pyvma.testing._invariants import virtual_spans
from pyvma.testing._layout import Rules, Span, require
from pyvma.testing._moves import MAX_PASSES, Answer, check_limits
from pyvma.testing._placement import refuses
from pyvma.testing._strategies import (
    ALGORITHMS,
    SELECTIONS,
    STRATEGIES,
    Keywords,
    chosen_by,
    sizes,
    some,
)

# Sizes are drawn for a block of this size, then scaled to the real one.
_SCALE = 4096


class VirtualBlockMachine(RuleBasedStateMachine):
    """Allocates, frees, grows, clears and defragments a virtual block, and checks every step.

    Subclass it to narrow `block_settings`, or to add rules that run your own code on `self.block`.
    List what that code holds in `own_allocations`, and free it in `teardown` before calling this
    class's.
    """

    block_settings: ClassVar[st.SearchStrategy[Keywords]] = st.fixed_dictionaries(
        {
            "size": st.sampled_from([4096, 100, 100_000, 1 << 20, (1 << 40) + 1]),
            "algorithm": st.sampled_from(ALGORITHMS),
            "debug_margin": st.sampled_from([0, 16]),
        }
    )
    """Keywords for `VirtualBlock`."""

    block: VirtualBlock
    """The block under test, from the first rule on."""
    counts: Counter[str]
    """How often this run has met moves, out-of-memory and so on."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter()
        self._earlier_error = sys.exception()
        # Oldest first.
        self._live: dict[VirtualAllocation, Span] = {}
        self._upper: set[VirtualAllocation] = set()

    def own_allocations(self) -> Iterable[VirtualAllocation]:
        """What a subclass's rules hold. The machine checks these too, and never frees them."""
        return ()

    @initialize(settings=chosen_by("block_settings"))
    def start(self, settings: Keywords) -> None:
        self._size: int = settings["size"]
        self._rules = Rules(settings.get("algorithm", "tlsf"), 1, settings.get("debug_margin", 0))
        self.block = VirtualBlock(**settings)

    def _others(self) -> list[Span]:
        return virtual_spans(self.own_allocations())

    def _spans(self) -> list[Span]:
        return [*self._live.values(), *self._others()]

    def _stack(self, *, upper: bool) -> list[Span]:
        return [span for one, span in self._live.items() if (one in self._upper) == upper]

    def _has_room(self, need: Span, upper: bool) -> bool:
        blocks = {0: self._size}
        if self._rules.algorithm != "linear":
            return layout.fits(blocks, self._spans(), need, self._rules)
        # Room in a linear block depends on the order of allocation, unknown for a subclass's own.
        stacks = (self._stack(upper=False), self._stack(upper=True))
        return not self._others() and layout.fits_linear(
            blocks, stacks, need, self._rules, is_ring=not upper
        )

    @rule(
        requests=st.lists(
            st.tuples(sizes(_SCALE // 8), st.sampled_from([1, 4, 16, 256, 12, 7])),
            min_size=1,
            max_size=3,
        ),
        times=st.sampled_from([1, 3, 8]),
        strategy=st.sampled_from(STRATEGIES),
        upper=st.sampled_from([False, False, False, True]),
    )
    def allocate(
        self, requests: list[tuple[int, int]], times: int, strategy: int, upper: bool
    ) -> None:
        algorithm = self._rules.algorithm
        for share, alignment in requests * times:
            if algorithm != "tlsf":
                alignment = 1 << alignment.bit_length() - 1
            need = Span(0, 0, max(1, share * self._size // _SCALE), alignment)
            self._allocate(need, strategy, upper and algorithm == "linear" and not self._others())

    def _allocate(self, need: Span, strategy: int, upper: bool) -> None:
        name = f"allocation {self.counts['allocations']}"
        flags = strategy | (Flags.UPPER_ADDRESS if upper else 0)

        def attempt() -> VirtualAllocation:
            return self.block.allocate(need.size, need.alignment, flags=flags, name=name)

        if upper and layout.has_wrapped(self._stack(upper=False)):
            refuses(StateError, attempt, "UPPER_ADDRESS in a wrapped ring")
            return
        try:
            allocation = attempt()
        except OutOfDeviceMemoryError as error:
            require(not self._has_room(need, upper), f"false out-of-memory: {error}")
            self.counts["out of memory"] += 1
            return
        self._live[allocation] = need._replace(offset=allocation.offset, name=name)
        self._upper.update([allocation] if upper else [])
        self.counts["allocations"] += 1
        if self._rules.algorithm == "linear" and layout.has_wrapped(self._stack(upper=False)):
            self.counts["wrapped"] += 1

    def _forget(self, allocation: VirtualAllocation) -> None:
        require(allocation.is_freed, f"{self._live[allocation]} should have been freed")
        del self._live[allocation]
        self._upper.discard(allocation)

    @rule(which=SELECTIONS)
    def free(self, which: slice) -> None:
        for allocation in some(list(self._live), which):
            allocation.free()
            self._forget(allocation)

    @precondition(lambda self: len(self._live) > 12 and not self._others())
    @rule()
    def clear(self) -> None:
        self.block.clear()
        for allocation in list(self._live):
            self._forget(allocation)

    @precondition(lambda self: self._rules.algorithm == "tlsf")
    @rule(extra=sizes(_SCALE))
    def grow(self, extra: int) -> None:
        self._size += extra
        self.block.grow(self._size)

    @precondition(lambda self: self._rules.algorithm == "tlsf")
    @rule(holes=SELECTIONS, answers=ANSWERS, choices=PASS_CHOICES)
    def defragment_in_passes(self, holes: slice, answers: list[Answer], choices: Keywords) -> None:
        self.free(holes)
        replies = cycle(answers)
        with self.block.begin_defragmentation(**choices) as run:
            for number, current in enumerate(run):
                require(number < MAX_PASSES, "the defragmentation does not end")
                moving = [move.source.size for move in current.moves]
                check_limits(len(moving), sum(moving), choices, "_per_pass")
                with current:
                    self._answer(current, replies)

    def _answer(
        self, current: DefragmentationPass[VirtualAllocation], replies: Iterator[Answer]
    ) -> None:
        places = virtual_spans(move.destination for move in current.moves)
        self._check_layout([*self._spans(), *places])
        answers = [next(replies) if m.source in self._live else "ignore" for m in current.moves]
        for move, answer in zip(current.moves, answers, strict=True):
            if answer == "destroy":
                move.destroy()
            elif answer == "free":
                move.source.free()
            elif answer != "copy":
                move.ignore()
                self.counts["refused moves"] += 1
        cancelled = "cancel" in answers
        (current.cancel if cancelled else current.commit)()
        for move, place, answer in zip(current.moves, places, answers, strict=True):
            if answer == "free" or (answer == "destroy" and not cancelled):
                self._forget(move.source)
            elif answer == "copy" and not cancelled:
                self._live[move.source] = self._live[move.source]._replace(offset=place.offset)
                self.counts["pass moves"] += 1

    def _check_layout(self, spans: list[Span]) -> None:
        layout.check_block(layout.by_memory(spans).get(0, []), self._size, self._rules)

    @invariant()
    def agrees_with_the_model(self) -> None:
        for allocation, span in self._live.items():
            if (allocation.offset, allocation.size) != (span.offset, span.size):
                raise AssertionError(f"{span} has become {allocation} without cause")
        spans = self._spans()
        self._check_layout(spans)
        expected = layout.count_blocks({0: self._size}, layout.by_memory(spans))
        expected["wasted_bytes"] = layout.count_waste(spans, self._size, self._rules)
        layout.check_statistics(self.block.statistics(), expected, "the block")
        require(self.block.is_empty == (not spans), "is_empty is wrong")
        self.block.validate()

    def teardown(self) -> None:
        """Free everything; check that nothing leaks and that the block merges back whole."""
        # After a failure the model is stale, and more errors would hide the first.
        if not hasattr(self, "block") or sys.exception() is not self._earlier_error:
            return
        for name in self.counts:
            event(f"reached: {name}")
        self.free(slice(0, None, 1))
        require(self.block.is_empty, f"leak: {self.block.statistics()}")
        whole = self._rules.capacity(self._size) - self._rules.margin
        if whole > 0:
            self._allocate(Span(0, 0, whole), 0, False)
            self.agrees_with_the_model()
