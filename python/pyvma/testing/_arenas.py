"""Arenas on the model: slices stay apart and keep their bytes for as long as they may be in use."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias, get_args

from hypothesis import strategies as st

from pyvma import AllocationFlags as Flags
from pyvma import (
    Arena,
    BufferUsage,
    NoMemoryTypeError,
    OutOfDeviceMemoryError,
    Slice,
    StateError,
    TransferBatch,
)
from pyvma import MemoryProperty as Property
from pyvma.testing import _placement as placement
from pyvma.testing._invariants import arena_buffers
from pyvma.testing._layout import Span, require
from pyvma.testing._model import Model
from pyvma.testing._strategies import KIB, MIB, SELECTIONS, sizes, some

Action: TypeAlias = Literal["batch", "transfer", "retire", "frame", "free", "trim", "close"]
Ending: TypeAlias = Literal["free", "retire", "submit", "cancel"]

_HOST = Property.HOST_VISIBLE | Property.HOST_COHERENT
_MEMORIES = {Property.HOST_VISIBLE: "non-coherent", _HOST: "coherent", Property(0): "device"}
# The model compares this much of each slice at every step.
_KNOWN = 2 * KIB
_ASCII = bytes(range(128)) * 2


class Recipe(NamedTuple):
    per_frame: bool
    memory: str
    """The kind to use, if the device has it."""
    flags: int
    binding_range: int


class Step(NamedTuple):
    """Allocations from one arena, and then an action on the slices of all."""

    requests: list[tuple[int, int]]
    """Sizes and alignments."""
    action: Action
    which: slice
    start: int
    """Where transfers begin in each slice."""
    ending: Ending


RECIPES = st.builds(
    Recipe,
    st.booleans(),
    st.sampled_from(list(_MEMORIES.values())),
    st.sampled_from([0, Flags.HOST_ACCESS_RANDOM, Flags.HOST_ACCESS_RANDOM | Flags.MAPPED]),
    st.sampled_from([0, 256, 40_000]),
)
_REQUESTS = st.tuples(
    sizes(_KNOWN) | st.sampled_from([12, 30_000, MIB + 1]), st.sampled_from([1, 12, 7, 512, 1000])
)
STEPS = st.lists(
    st.builds(
        Step,
        st.lists(_REQUESTS, min_size=1, max_size=4),
        st.sampled_from(get_args(Action)),
        SELECTIONS,
        st.integers(0, 70),
        st.sampled_from(get_args(Ending)),
    ),
    min_size=2,
    max_size=5,
)


@dataclass(eq=False)
class Part:
    """One of the model's slices."""

    slice: Slice
    arena: Arena
    span: Span
    """In its memory object."""
    generation: int
    atom: int
    due: int | None
    """The frame that ends it, in a per-frame arena."""
    data: bytes = b""
    """Its first bytes, as far as they are known."""
    is_retired: bool = False


def _new_bytes(model: Model, size: int) -> bytes:
    """They are ASCII, since the simulator may miss a short write that equals its noise."""
    return model.new_bytes(size).translate(_ASCII)


def _check_apart(parts: Sequence[Part]) -> None:
    for low, high in pairwise(sorted(parts, key=lambda part: part.span[:2])):
        is_apart = (low.span.end - 1) // low.atom < high.span.offset // low.atom
        if low.span.memory == high.span.memory and not is_apart:
            raise AssertionError(f"{low.span} overlaps {high.span}, or shares an atom with it")


def _transfer(
    model: Model, parts: Sequence[Part], start: int, batch: TransferBatch | None
) -> dict[Part, bytes]:
    """Writes and fills each slice, and copies from the one before. Gives the bytes that are due."""
    write: Callable[..., None] = batch.write if batch else Slice.write
    fill: Callable[..., None] = batch.fill if batch else Slice.fill
    copy: Callable[..., None] = batch.copy if batch else Slice.copy_to
    due: dict[Part, bytes] = {}
    for source, part in pairwise([None, *parts]):
        assert part is not None
        data, at = bytearray(part.data), start % len(part.data)
        size = len(data) - at
        data[at:] = _new_bytes(model, size)
        write(part.slice, data[at:], at)
        data[at : at + size // 2] = (b"over" * size)[: size // 2]
        fill(part.slice, b"over", at, size // 2)
        if source:
            size = min(size // 4, len(due[source]) - 1)
            data[at : at + size] = due[source][1 : 1 + size]
            copy(source.slice, part.slice, size, 1, at)
            model.counts["copies between slices"] += bool(size)
        due[part] = bytes(data)
    return due


class Arenas:
    """The machine's arenas, and those of their slices whose ranges are taken."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.recipes: dict[Arena, Recipe] = {}
        self.parts: list[Part] = []

    def run(self, index: int, recipe: Recipe, steps: Sequence[Step]) -> None:
        """Takes steps in the arena of that index, or in a new one."""
        for step in steps:
            if index >= len(self.recipes):
                try:
                    index = self._create(recipe)
                except (NoMemoryTypeError, OutOfDeviceMemoryError):
                    return
            arena = list(self.recipes)[index]
            for size, alignment in step.requests:
                self._allocate(arena, size, alignment, has_data=True)
            self._act(arena, step)
            self.check()

    def _create(self, recipe: Recipe) -> int:
        model = self.model
        kinds = {i: _MEMORIES[model.types[i].flags & _HOST] for i in model.gpu.plain_types}
        arena = model.allocator.create_arena(
            BufferUsage.VERTEX_BUFFER,
            per_frame=recipe.per_frame,
            binding_range=recipe.binding_range,
            flags=recipe.flags,
            memory_type_bits=sum(1 << i for i, kind in kinds.items() if kind == recipe.memory),
        )
        self.recipes[arena] = recipe
        return len(self.recipes) - 1

    def _allocate(self, arena: Arena, size: int, alignment: int, *, has_data: bool) -> None:
        model, recipe = self.model, self.recipes[arena]
        data = _new_bytes(model, min(size, _KNOWN)) if has_data else None
        try:
            made = arena.allocate(size, data=data, alignment=alignment)
        except OutOfDeviceMemoryError:
            model.counts["arenas out of memory"] += 1
            return
        buffer = arena_buffers(model.allocator)[made.generation]
        name = f"slice {model.counts['slices']}"
        span = Span(buffer.span.memory, buffer.span.offset + made.offset, size, name=name)
        require(made.size == size, f"{span} has size {made.size}")
        require(made.offset % alignment == made.offset % 4 == 0, f"{span} is not aligned")
        reach = made.offset + max(size, recipe.binding_range)
        require(reach <= buffer.size, f"{span} or its binding range reaches beyond its buffer")
        memory = _MEMORIES[model.types[buffer.memory_type].flags & _HOST]
        atom = model.device.limits.non_coherent_atom_size if memory == "non-coherent" else 1
        due = model.allocator.frame_index + model.defaults[0].frames_in_use + 1
        part = Part(
            made, arena, span, made.generation, atom or 1, due if recipe.per_frame else None
        )
        part.data = data or b""
        self.parts.append(part)
        _check_apart(self.parts)
        kind = "per-frame" if recipe.per_frame else "plain"
        model.counts.update(["slices", f"{kind} slices in {memory} memory"])
        model.counts["slices larger than the buffers"] += size > MIB
        model.counts["slices at odd alignments"] += made.offset > 0 and alignment.bit_count() > 1
        model.counts["slices with a binding range"] += recipe.binding_range > size

    def _act(self, arena: Arena, step: Step) -> None:
        model = self.model
        chosen = some(
            [part for part in self.parts if part.data and not part.is_retired], step.which
        )
        if step.action == "transfer":
            self._transfer(chosen, step.start)
        elif step.action == "batch":
            self._transfer_in_a_batch(arena, chosen, step)
        elif step.action == "frame":
            model.end_frames(1 + step.start % 2)
        elif step.action == "trim":
            model.allocator.trim()
            used = {part.generation for part in self.parts if part.arena is arena}
            require(arena.statistics().buffer_count == len(used), "trim() has kept an empty buffer")
            model.counts["arenas trimmed"] += 1
        elif step.action == "close":
            self.close(arena)
        else:
            for part in some([part for part in self.parts if not part.is_retired], step.which):
                self._end(part, retires=step.action == "retire")

    def _end(self, part: Part, *, retires: bool) -> None:
        allocator = self.model.allocator
        end = partial(allocator.retire, part.slice) if retires else part.slice.free
        if part.due is not None:
            placement.refuses(StateError, end, "ending a per-frame slice")
            return
        end()
        if retires:
            # A callable is due in the same frame, and the model checks that.
            part.is_retired = True
            allocator.retire(partial(self._drop, part, "slices retired"))
        else:
            self._drop(part, "slices freed")

    def _drop(self, part: Part, state: str) -> None:
        placement.refuses(StateError, part.slice.read, f"reading {part.span} after its end")
        self.parts.remove(part)
        self.model.counts[state] += 1

    def _end_due(self) -> None:
        frame = self.model.allocator.frame_index
        for part in [part for part in self.parts if part.due is not None and part.due <= frame]:
            self._drop(part, "slices whose frame came due")

    def _transfer(self, parts: Sequence[Part], start: int) -> None:
        try:
            for part, data in _transfer(self.model, parts, start, None).items():
                part.data = data
                require(part.slice.read(len(data)) == data, f"{part.span} reads back other bytes")
                self.model.counts["slices written directly"] += 1
        except OutOfDeviceMemoryError:
            # Staging has run short, at some point.
            for part in parts:
                part.data = b""

    def _transfer_in_a_batch(self, arena: Arena, parts: Sequence[Part], step: Step) -> None:
        """Some of its slices end before it has run, and others are allocated meanwhile."""
        model = self.model
        with suppress(OutOfDeviceMemoryError), model.allocator.transfers() as batch:
            # With that taken it submits nothing when staging runs short, so giving up undoes all.
            require(batch.command_buffer, "a batch has no command buffer")
            due = _transfer(model, parts, step.start, batch)
            reads = {part: batch.read(part.slice, len(data)) for part, data in due.items()}
            for part in parts[::2] if step.ending != "submit" else []:
                if part.due is None:
                    batch.retire(part.slice) if step.ending == "retire" else part.slice.free()
                    self._drop(part, "slices freed under a batch")
            if step.ending == "cancel":
                batch.cancel()
                return
            ticket = batch.submit()
            for part, data in due.items():
                part.data = data
            for _ in range(2):
                for part in parts:
                    self._allocate(arena, part.span.size, 1, has_data=False)
                if not ticket.done:
                    ended = [part for part in parts if part not in self.parts]
                    _check_apart([*self.parts, *ended])
                    for part in ended:
                        model.counts[f"{'due' if part.due else 'freed'} slices in held work"] += 1
                model.end_frames(1)
                self._end_due()
            ticket.wait()
            for part, found in reads.items():
                require(found.result() == due[part], f"a batch reads other bytes from {part.span}")

    def close(self, arena: Arena) -> None:
        arena.close()
        del self.recipes[arena]
        for part in [part for part in self.parts if part.arena is arena]:
            if part.is_retired:
                # Its buffer lasts until it is due.
                self.model.allow_for_retired()
                self.model.counts["arenas closed over a retired slice"] += 1
            else:
                self._drop(part, "slices ended by a close")

    def check(self) -> None:
        self._end_due()
        simulator = self.model.simulator
        for part in [part for part in self.parts if part.data]:
            if simulator:
                require(part.span.memory in self.model.blocks, f"{part.span} has lost its memory")
                found = simulator.read_device(*part.span[:2], len(part.data))
            else:
                found = part.data if part.is_retired else part.slice.read(len(part.data))
            require(found == part.data, f"the bytes of {part.span} have changed")
        for arena in self.recipes:
            own = [part.span.size for part in self.parts if part.arena is arena]
            counted = arena.statistics()
            require(
                (counted.slice_count, counted.slice_bytes) == (len(own), sum(own)),
                f"{counted} should have {len(own)} slices of {sum(own)} bytes",
            )
