"""`AllocatorMachine`: hypothesis chooses the calls, and the model judges each one."""

import sys
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial, wraps
from typing import ClassVar, Concatenate, NamedTuple, ParamSpec

from hypothesis import event
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from pyvma import Allocation, Allocator, Buffer, Device, Image
from pyvma import AllocationFlags as Flags
from pyvma.testing import _access as access
from pyvma.testing import _arenas as arenas
from pyvma.testing import _batches as batches
from pyvma.testing import _callables as callables
from pyvma.testing import _compaction as compaction
from pyvma.testing import _extremes as extremes
from pyvma.testing import _failures as failures
from pyvma.testing import _fitting as fitting
from pyvma.testing import _moves as moves
from pyvma.testing import _open_batches as open_batches
from pyvma.testing import _placement as placement
from pyvma.testing import _resizing as resizing
from pyvma.testing import _strategies as strategies
from pyvma.testing._checked import close_and_check, discard, open_device
from pyvma.testing._layout import require
from pyvma.testing._model import Home, Model
from pyvma.testing._strategies import KIB, MIB, SELECTIONS, Keywords, Profile, chosen_by, some

ANSWERS = st.lists(
    st.sampled_from(["copy"] * 6 + ["ignore"] * 2 + ["destroy", "free", "cancel"]),
    min_size=1,
    max_size=4,
)
_PLANNERS = st.sampled_from(["balanced", "fast", "full", "extensive"])
_BYTES, _COUNTS = st.sampled_from([None, None, 40_000]), st.sampled_from([None, None, 1, 5])
PASS_CHOICES = st.fixed_dictionaries(
    {"algorithm": _PLANNERS, "max_bytes_per_pass": _BYTES, "max_allocations_per_pass": _COUNTS}
)
_COPY_CHOICES = st.fixed_dictionaries(
    {
        "algorithm": _PLANNERS,
        "max_bytes": _BYTES,
        "max_allocations": _COUNTS,
        "prefer_device_copies": st.booleans(),
    }
)
_INDEXES = st.integers(0, 11)
_FORMS = st.sampled_from(["memory", "buffer", "memory", "image"])
_MOSTLY = st.sampled_from([True, True, False])
_EXTRA_FLAGS = st.sampled_from(
    [Flags(0)] * 5 + [Flags.UPPER_ADDRESS, Flags.NEVER_ALLOCATE, Flags.DEDICATED_MEMORY]
)


class Batch(NamedTuple):
    """Requests made `times` over, or until memory runs out. Single ones would fill no pool."""

    requests: list[tuple[placement.Form, Keywords]]
    times: int
    pool: int
    flags: int
    frames: int
    """Frames that pass before each time."""


_BATCHES = st.builds(
    Batch,
    requests=st.lists(st.tuples(_FORMS, chosen_by("requests")), min_size=1, max_size=3),
    times=st.sampled_from([1, 4, 8, 12]),
    pool=_INDEXES,
    flags=_EXTRA_FLAGS,
    frames=st.integers(0, 2),
)


_P = ParamSpec("_P")
_Rule = Callable[Concatenate["AllocatorMachine", _P], None]


def _own(method: _Rule[_P]) -> _Rule[_P]:
    """Tells this class's rules from a subclass's, which may retire what the model cannot know."""

    @wraps(method)
    def judged(self: "AllocatorMachine", /, *arguments: _P.args, **keywords: _P.kwargs) -> None:
        with self._model.own_rule():
            method(self, *arguments, **keywords)

    return judged


class AllocatorMachine(RuleBasedStateMachine):
    """Allocates, frees, retires, maps, transfers, evicts, resizes and moves, and checks every step.

    Subclass it to narrow the five strategies below, or to add rules that run your own code on
    `self.allocator`. List what that code holds in `own_allocations`, and free it in `teardown`
    before calling this class's. What it retires need not be listed.
    """

    profiles: ClassVar[st.SearchStrategy[Profile]] = (
        st.sampled_from(strategies.PRESETS) | strategies.profiles()
    )
    """What `open_device` gets."""
    emulate: ClassVar[bool | Device] = False
    """As for `checked_allocator`: whether to emulate each profile over a real driver."""
    allocator_settings: ClassVar[st.SearchStrategy[Keywords]] = st.fixed_dictionaries(
        {
            "preferred_block_size": st.sampled_from([256 * KIB, MIB]),
            "keep_empty_blocks": st.integers(0, 2),
            "frames_in_use": st.integers(0, 1),
            "debug_margin": st.sampled_from([0, 16]),
            "debug_fill": st.booleans(),
        }
    )
    """Keywords for `Allocator`, other than the callbacks."""
    pool_settings: ClassVar[st.SearchStrategy[Keywords]] = strategies.pool_settings()
    """Keywords for `create_pool`."""
    requests: ClassVar[st.SearchStrategy[Keywords]] = strategies.requests(eviction=True)
    """Keywords for `allocate`. Buffers and images are made from them too."""
    latencies: ClassVar[st.SearchStrategy[int]] = st.sampled_from([2, 0, 1, 3])
    """For how many frames a simulated device holds work back: see `Simulator.latency`."""

    allocator: Allocator
    """The allocator under test, from the first rule on."""
    counts: Counter[str]
    """How often this run has met evictions, moves, out-of-memory and so on."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter()
        self._model: Model
        self._arena_model: arenas.Arenas
        self._earlier_error = sys.exception()

    def open_device(self, profile: Profile) -> Device:
        """The device for one run, which the machine closes. Override it to use a real one."""
        return open_device(profile, self.emulate)

    def own_allocations(self) -> Iterable[Allocation | Buffer | Image]:
        """What a subclass's rules hold. The machine checks these too, and never frees them."""
        return ()

    @initialize(
        profile=chosen_by("profiles"),
        settings=chosen_by("allocator_settings"),
        memory_type=_INDEXES,
        pool=chosen_by("pool_settings"),
        batch=_BATCHES,
        latency=chosen_by("latencies"),
    )
    def start(
        self,
        profile: Profile,
        settings: Keywords,
        memory_type: int,
        pool: Keywords,
        batch: Batch,
        latency: int = 0,
    ) -> None:
        device = self.open_device(profile)
        self._model = Model(device, profile, settings, self.own_allocations, self.counts)
        self.allocator, self._arena_model = self._model.allocator, arenas.Arenas(self._model)
        if self._model.simulator:
            self._model.simulator.latency = latency
        self._create_pool(memory_type, pool)
        self.allocate(batch)

    def _create_pool(self, index: int, settings: Keywords) -> None:
        model = self._model
        types = model.gpu.usable_types if model.simulator else model.gpu.plain_types
        placement.create_pool(model, types[index % len(types)], fitting.for_device(model, settings))

    def _home(self, index: int) -> Home | None:
        """A custom pool two times in three, or else None for the default pools."""
        pools = self._model.pools
        return pools[index % len(pools)] if pools and index % 3 != 2 else None

    @rule(batch=_BATCHES)
    @_own
    def allocate(self, batch: Batch) -> None:
        model, home = self._model, self._home(batch.pool)
        refusals = self.counts["out of memory"]
        for _ in range(batch.times):
            model.end_frames(batch.frames)
            for form, request in batch.requests:
                placement.allocate(
                    model, home, form, fitting.for_pool(model, home, request, batch.flags)
                )
            if self.counts["out of memory"] > refusals + len(batch.requests):
                break

    @rule(which=SELECTIONS)
    @_own
    def free(self, which: slice) -> None:
        for entry in some(self._model.owned(), which):
            placement.free(self._model, entry)

    @rule(which=SELECTIONS)
    @_own
    def retire(self, which: slice) -> None:
        for entry in some(self._model.usable(), which):
            placement.retire(self._model, entry)

    @rule(which=SELECTIONS)
    @_own
    def touch(self, which: slice) -> None:
        for entry in some(self._model.owned(), which):
            require(entry.allocation.touch() != entry.is_lost, f"touch() is wrong for {entry.span}")
            entry.touched = self.allocator.frame_index

    @rule(which=SELECTIONS)
    @_own
    def map_or_unmap(self, which: slice) -> None:
        model = self._model
        for entry in some([e for e in model.usable() if access.can_map(model, e)], which):
            access.map_or_unmap(model, entry)

    @rule(index=_INDEXES, start=st.integers(0, 300))
    @_own
    def write_and_read(self, index: int, start: int) -> None:
        model = self._model
        entries = [entry for entry in model.usable() if access.can_transfer(model, entry)]
        for entry in some(entries, slice(index, 1, 1)):
            access.write_and_read(model, entry, start)

    @rule(which=SELECTIONS, ending=st.sampled_from(batches.ENDINGS), frees=SELECTIONS)
    @_own
    def transfer_in_a_batch(self, which: slice, ending: batches.Ending, frees: slice) -> None:
        batches.transfer(self._model, some(batches.targets(self._model), which), ending, frees)

    @precondition(lambda self: bool(open_batches.buffers(self._model)))
    @rule(which=SELECTIONS, writes=st.booleans(), ending=st.sampled_from(open_batches.ENDINGS))
    @_own
    def record_in_a_batch(self, which: slice, writes: bool, ending: open_batches.Ending) -> None:
        open_batches.record(self._model, which, writes, ending)

    @precondition(lambda self: bool(open_batches.images_with_layouts(self._model)))
    @rule(which=SELECTIONS, plans=open_batches.PLANS, runs_first=st.booleans())
    @_own
    def give_up_batches(
        self, which: slice, plans: list[open_batches.Plan], runs_first: bool
    ) -> None:
        open_batches.give_up(self._model, which, plans, runs_first)

    @precondition(lambda self: bool(failures.targets(self._model)))
    @rule(which=SELECTIONS, frees=st.booleans(), failure=failures.FAILURES)
    @_own
    def fail_in_the_driver(self, which: slice, frees: bool, failure: failures.Failure) -> None:
        for entry in some(failures.targets(self._model), which):
            (failures.free if frees else failures.write)(self._model, entry, failure)

    @rule(
        action=st.sampled_from(["create", "evict", "create", "close", "trim"]),
        index=_INDEXES,
        settings=chosen_by("pool_settings"),
    )
    @_own
    def manage_pools(self, action: str, index: int, settings: Keywords) -> None:
        model = self._model
        model.frame = self.allocator.frame_index
        if action == "trim":
            before = sum(block.size for block in model.blocks.values())
            held, released = len(model.spans()), self.allocator.trim()
            gone = before - sum(block.size for block in model.blocks.values())
            # It first waits for held work, and the blocks that this frees are not of its making.
            is_right = released == gone or (released < gone and len(model.spans()) < held)
            require(is_right, f"trim() says {released} bytes, but released {gone}")
        elif action == "create" or not model.pools:
            self._create_pool(index, settings)
        else:
            act = placement.evict_all if action == "evict" else placement.close_pool
            act(model, model.pools[index % len(model.pools)])

    @rule(
        batch=_BATCHES,
        holes=SELECTIONS,
        level=st.sampled_from(["direct", "recorded"] * 2 + ["recorded and cancelled"]),
        scope=st.sampled_from(["allocations", "resources", "pools"]),
        choices=_COPY_CHOICES,
    )
    @_own
    def defragment(
        self, batch: Batch, holes: slice, level: moves.Level, scope: moves.Scope, choices: Keywords
    ) -> None:
        self.allocate(batch)
        self.free(holes)
        moves.defragment(self._model, level, scope, choices)

    @rule(batch=_BATCHES, holes=SELECTIONS, answers=ANSWERS, choices=PASS_CHOICES)
    @_own
    def defragment_in_passes(
        self, batch: Batch, holes: slice, answers: list[moves.Answer], choices: Keywords
    ) -> None:
        self.allocate(batch)
        self.free(holes)
        meanwhile = partial(self.allocate, batch._replace(times=1))
        moves.run_passes(self._model, self._home(batch.pool), answers, choices, meanwhile)

    # A subclass that has switched defragmentation off counts on its resources staying in place.
    @precondition(lambda self: self.defragment is not None or not list(self.own_allocations()))
    @rule(batch=_BATCHES, is_for_device=_MOSTLY, holes=SELECTIONS, periods=compaction.PERIODS)
    @_own
    def compact(
        self, batch: Batch, is_for_device: bool, holes: slice, periods: Iterable[compaction.Period]
    ) -> None:
        if is_for_device:
            batch = batch._replace(requests=[compaction.for_device(*one) for one in batch.requests])
        AllocatorMachine.allocate(self, batch)
        AllocatorMachine.free(self, holes)
        for period in periods:
            compaction.run(self._model, period)

    @precondition(lambda self: bool(resizing.buffers(self._model)))
    @rule(which=SELECTIONS, steps=resizing.STEPS)
    @_own
    def resize(self, which: slice, steps: list[resizing.Step]) -> None:
        for entry in some(resizing.buffers(self._model), which):
            for step in steps:
                resizing.resize(self._model, entry, step)

    @precondition(lambda self: self._model.gpu.can_copy)
    @rule(index=st.integers(0, 2), recipe=arenas.RECIPES, steps=arenas.STEPS)
    @_own
    def slice_an_arena(self, index: int, recipe: arenas.Recipe, steps: list[arenas.Step]) -> None:
        self._arena_model.run(index, recipe, steps)

    @rule(which=SELECTIONS, claim=compaction.CLAIMS, budget=compaction.BUDGETS)
    @_own
    def change_claims(
        self, which: slice, claim: compaction.Claim, budget: compaction.Budget | None
    ) -> None:
        compaction.state_claim(self._model, which, claim)
        compaction.set_budget(self._model, budget)

    @rule(frames=st.integers(0, 4), raises=st.booleans())
    @_own
    def retire_callables(self, frames: int, raises: bool) -> None:
        callables.retire(self._model)
        if raises:
            callables.outlast_one_that_raises(self._model)
        self._model.end_frames(frames)

    @invariant()
    def agrees_with_the_model(self) -> None:
        self._model.check()
        self._arena_model.check()

    def teardown(self) -> None:
        """Free everything; check that blocks merge back and that nothing leaks."""
        if not hasattr(self, "allocator"):
            return
        model = self._model
        try:
            # After a failure the model is stale, and more errors would hide the first.
            if sys.exception() is self._earlier_error:
                self._finish()
        finally:
            for entry in model.entries:
                with suppress(BufferError):
                    placement.unmap(entry)
            discard(self.allocator)

    def _finish(self) -> None:
        model = self._model
        if any(entry.move for entry in model.entries):
            # A held copy may yet overwrite what has overtaken it.
            model.wait_idle()
            model.check()
        with model.own_rule():
            for arena in list(self._arena_model.recipes):
                self._arena_model.close(arena)
            for home in list(model.pools):
                placement.close_pool(model, home)
            placement.free_retired(model)
            for entry in list(model.entries):
                placement.unmap(entry)
                placement.free(model, entry)
        model.check()
        # A flush that was made to fail is nobody's omission.
        close_and_check(self.allocator, flushes=not model.may_have_failed_flush)
        require(not model.blocks, f"{len(model.blocks)} blocks were never given back")
        for name in self.counts:
            event(f"reached: {name}")


class ExtremeAllocatorMachine(AllocatorMachine):
    """An `AllocatorMachine` that draws every profile key, setting, option and flag together.

    Its GPUs may have empty heaps, room for a single memory object, or a queue that cannot copy, so
    rules that you add must expect any call to be refused.
    """

    profiles = extremes.profiles()
    allocator_settings = extremes.ALLOCATOR_SETTINGS
    pool_settings = extremes.POOL_SETTINGS
    requests = extremes.REQUESTS
