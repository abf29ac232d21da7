"""What an allocator should hold, kept beside it, and the check that the two agree.

Blocks are known from the driver's callbacks, and places from the moment they were handed out, so
an allocation that moves, vanishes or changes without cause is noticed.
"""

import random
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pyvma import Allocation, Allocator, Buffer, Device, Image, Pool, VmaWarning
from pyvma import AllocationFlags as Flags
from pyvma import MemoryProperty as Property
from pyvma.testing import _layout as layout
from pyvma.testing._checked import check_driver
from pyvma.testing._commands import Commands
from pyvma.testing._gpu import Gpu
from pyvma.testing._invariants import arena_buffers, placed, span_at, span_of
from pyvma.testing._layout import Rules, Span, require
from pyvma.testing._strategies import HOST_ACCESS, Keywords, Profile

# The `due` of what is the caller's no more, and which only a move still holds.
OVERDUE = -1


def raw_images() -> AbstractContextManager[None]:
    """Quiets the warning against copying an optimal image's bytes, which the model means to do."""
    return warnings.catch_warnings(action="ignore", category=VmaWarning)


@dataclass(eq=False)
class Home:
    """A custom pool, or the default pool of one memory type."""

    memory_type: int
    rules: Rules
    frames_in_use: int
    alignment: int
    settings: Keywords = field(default_factory=dict)
    pool: Pool | None = None


@dataclass
class Block:
    memory_type: int
    size: int
    home: Home | None
    """None until the model knows: staging and a subclass's own code make blocks too."""


class Move(NamedTuple):
    """A move by `compact` or `resize`. It holds its allocation until both of these have come."""

    runs: int
    """The device's frame by which its copy has run."""
    due: int
    """The frame that ends the old handle."""
    sources: tuple[Span, ...] = ()
    """Where the bytes may be before the copy has run."""


@dataclass(eq=False)
class Call:
    """A retired callable."""

    due: int
    runs: int = 0


@dataclass(eq=False)
class Entry:
    """One of the model's allocations."""

    allocation: Allocation
    resource: Buffer | Image | None
    home: Home
    span: Span
    flags: int
    touched: int
    data: bytes = b""
    may_map: bool = False
    is_within_reach: bool = True
    """False if the allocator's queue may not copy it: it is protected, or for other families."""
    is_lost: bool = False
    is_moving: bool = False
    due: int | None = None
    """The frame that frees it, once it is retired. It keeps its place and bytes until then."""
    view: memoryview | None = None
    mapping: ExitStack = field(default_factory=ExitStack)
    request: Keywords = field(default_factory=dict)
    homes: list[Home] = field(default_factory=list)
    """The pools that suit its request."""
    movable: bool | None = None
    """None until it has been stated, as is `priority`."""
    priority: float | None = None
    is_relied_on: bool = False
    """Whether it is concurrent, or its address has been read."""
    generation: int = 0
    is_old_place: bool = False
    stays_staged: bool = False
    """Whether a move has taken it out of memory that the host cannot see."""
    move: Move | None = None

    def is_shared(self) -> bool:
        """Whether it may be aliased, or is exported or imported."""
        is_external = "import_fd" in self.request or self.request.get("export")
        may_alias = self.flags & (Flags.CAN_ALIAS | Flags.DONT_BIND)
        return bool(may_alias or is_external or self.home.settings.get("export"))


class Model:
    def __init__(
        self,
        device: Device,
        profile: Profile | None,
        settings: Keywords,
        others: Callable[[], Iterable[Allocation | Buffer | Image]],
        counts: Counter[str],
    ) -> None:
        self.device, self.settings, self.counts, self._others = device, settings, counts, others
        # An emulated device lays out its images as the real driver does.
        is_simulated = device.simulator and not device.simulator.is_emulation
        self.simulator, self.types = device.simulator if is_simulated else None, device.memory_types
        self.gpu = Gpu(device, profile)
        self.blocks: dict[int, Block] = {}
        self.entries: list[Entry] = []
        self.pools: list[Home] = []
        self.reserved: list[Span] = []
        """Places that an open pass holds."""
        self._retired_by_others: set[Span] = set()
        self._is_in_own_rule = False
        self.frame = self.device_frame = 0
        self.callables: list[Call] = []
        self.may_have_failed_flush = False
        self._bytes = random.Random(0)
        self._growing: Callable[[int], Home | None] = lambda memory_type: None
        self.defaults = [self.home(index, {}) for index in range(len(self.types))]
        self.allocator = Allocator(
            device, **settings, on_allocate=self._allocated, on_free=self._freed
        )

    def _allocated(self, memory_type: int, memory: int, size: int) -> None:
        self.blocks[memory] = Block(memory_type, size, self._growing(memory_type))

    def _freed(self, memory_type: int, memory: int, size: int) -> None:
        del self.blocks[memory]

    @contextmanager
    def growing(self, home: Home | None) -> Iterator[None]:
        """New blocks belong to this pool meanwhile; with None, to the default pools."""
        outside, self._growing = self._growing, lambda index: home or self.defaults[index]
        try:
            yield
        finally:
            self._growing = outside

    def home(self, memory_type: int, settings: Keywords) -> Home:
        limits, flags = self.device.limits, self.types[memory_type].flags
        page = 1 if settings.get("ignore_granularity") else limits.buffer_image_granularity
        rules = Rules(settings.get("algorithm", "tlsf"), page, self.settings.get("debug_margin", 0))
        frames = settings.get("frames_in_use")
        frames = self.settings.get("frames_in_use", 0) if frames is None else frames
        needs_flush = flags & Property.HOST_VISIBLE and not flags & Property.HOST_COHERENT
        atom = limits.non_coherent_atom_size if needs_flush else 1
        alignment = max(settings.get("min_alignment", 1), atom, 1)
        return Home(memory_type, rules, frames, alignment, settings)

    def live(self, home: Home | None = None) -> list[Entry]:
        """The entries that have memory, oldest first: all, or those of one pool."""
        self._drop_released()
        return [e for e in self.entries if not e.is_lost and home in (None, e.home)]

    def owned(self) -> list[Entry]:
        """The entries that are not retired."""
        return [entry for entry in self.entries if entry.due is None]

    def usable(self) -> list[Entry]:
        """The entries that are neither retired nor lost."""
        return [entry for entry in self.live() if entry.due is None]

    def collect(self, frame: float) -> None:
        """Drops the retired entries that this frame has freed."""
        for entry in [e for e in self.entries if e.due is not None and e.due <= frame]:
            self.counts.update(["retirements"] * (entry.due != OVERDUE and not entry.is_old_place))
            self.drop(entry)
        self._drop_released()

    def drop(self, entry: Entry) -> None:
        """Ends an entry. Its place is free at once, unless a move still holds it."""
        if entry.move and not entry.is_lost:
            entry.due, entry.data = OVERDUE, b""
        else:
            self.entries.remove(entry)

    def _drop_released(self) -> None:
        """Any call may find that a copy has run, and give back what that held."""
        if overdue := [entry for entry in self.entries if entry.due == OVERDUE]:
            held = {place[:2] for place in self.allocator._retired_places()}
            for entry in overdue:
                if entry.span[:2] not in held:
                    self.entries.remove(entry)

    def begin_move(self, entry: Entry, span: Span, home: Home) -> None:
        """Gives an entry a new handle in this place, and keeps the old place as if retired."""
        self._drop_released()
        runs = self.device_frame + (self.simulator.latency if self.simulator else 0)
        due = self.allocator.frame_index + entry.home.frames_in_use + 1
        sources = entry.move.sources if entry.move and self.is_held(entry) else ()
        move = Move(runs, due, sources)
        if span[:2] != entry.span[:2]:
            name = f"the old place of {entry.span.name}"
            old = replace(entry, span=entry.span._replace(name=name), due=due, move=move)
            old.is_old_place = True
            # A linear pool needs the entries in the order of their places' ages.
            self.entries[self.entries.index(entry)] = old
            self.entries.append(entry)
            move = move._replace(sources=(*sources, entry.span))
        if entry.span.is_dedicated:
            # What could not be lost had no age.
            entry.touched = self.allocator.frame_index
        entry.stays_staged |= not (self.is_host_visible(entry) or entry.flags & HOST_ACCESS)
        entry.span, entry.home, entry.move = span, home, move
        entry.generation += 1

    def is_held(self, entry: Entry) -> bool:
        """Whether the copy of its last move may not have run."""
        return entry.move is not None and entry.move.runs > self.device_frame

    def wait_idle(self) -> None:
        """Lets all held work run. The allocator has yet to find that out."""
        if self.device.queue is not None:
            Commands(self.device).call("vkQueueWaitIdle", self.device.queue)
        for entry in self.entries:
            entry.move = entry.move and entry.move._replace(runs=0)

    def end_frames(self, count: int) -> None:
        """Lets frames pass, for the device and for the allocator."""
        if self.simulator:
            for _ in range(count):
                self.simulator.end_frame()
        self.device_frame += count
        self.frame = self.allocator.frame_index + count
        try:
            self.allocator.frame_index = self.frame
        finally:
            for entry in self.entries:
                if entry.move and entry.move.due <= self.frame and not self.is_held(entry):
                    entry.move = None
            self.collect(self.frame)

    def _unknown_retired(self) -> set[Span]:
        """The places that the allocator holds for the device's sake, and that are no entry's."""
        places = self.allocator._retired_places()
        known = {entry.span[:2] for entry in self.live()}
        return {span_at(place) for place in places if place[:2] not in known}

    def waits_to_free(self) -> bool:
        """Whether a call that waits for the submitted batches may free memory by that alone."""
        return bool(self._retired_by_others) or any(it.due == OVERDUE for it in self.entries)

    def allow_for_retired(self) -> None:
        """Takes the allocator's word for what a subclass's code has retired or left in a batch."""
        self._retired_by_others = self._unknown_retired()

    @contextmanager
    def own_rule(self) -> Iterator[None]:
        """What the machine's own calls leave held must be in the model, or it is a leak."""
        if self._is_in_own_rule:
            yield
            return
        self.allow_for_retired()
        self._is_in_own_rule = True
        try:
            yield
        finally:
            self._is_in_own_rule = False
        for span in self._unknown_retired() - self._retired_by_others:
            raise AssertionError(f"{span} is freed, but still held without cause")

    def spans(self) -> list[Span]:
        """Every place that is taken, a subclass's own and retired allocations included."""
        others = [span_of(allocation) for allocation in placed(self._others())]
        others += [buffer.span for buffer in arena_buffers(self.allocator).values()]
        if self._retired_by_others:
            # Any call may have collected some.
            self._retired_by_others &= self._unknown_retired()
        own = [entry.span for entry in self.live()]
        return [*own, *others, *self._retired_by_others, *self.reserved]

    def sizes(self, wanted: Callable[[Block], object]) -> dict[int, int]:
        return {memory: block.size for memory, block in self.blocks.items() if wanted(block)}

    def shared_blocks(self, home: Home) -> dict[int, int]:
        sizes = self.sizes(lambda block: block.home is home)
        for entry in self.live(home):
            if entry.span.is_dedicated:
                del sizes[entry.span.memory]
        return sizes

    def objects_left(self) -> int:
        return self.device.limits.max_memory_allocation_count - len(self.blocks)

    def heap_room(self, memory_type: int) -> int:
        """The largest memory object that could be allocated now."""
        heap = self.types[memory_type].heap
        size, caps = self.device.heaps[heap].size, self.settings.get("heap_size_limits") or {}
        cap = (caps if hasattr(caps, "get") else dict(enumerate(caps))).get(heap)
        used = self.sizes(lambda block: self.types[block.memory_type].heap == heap)
        if not self.objects_left():
            return 0
        return min(min(size, cap or size) - sum(used.values()), self.gpu.largest_object)

    def is_evictable(self, entry: Entry) -> bool:
        """Whether nothing keeps it from eviction, not even a move that may be over."""
        return self.may_be_evicted(entry) and not entry.move

    def may_be_evicted(self, entry: Entry) -> bool:
        return bool(
            entry.flags & Flags.CAN_BECOME_LOST
            and self.frame - entry.touched > entry.home.frames_in_use
            and not entry.span.is_dedicated
            and entry.view is None
            and not entry.is_moving
            and entry.due is None
        )

    def calls(self, *names: str) -> int | None:
        """How often the driver has had these calls, or None if it does not count them."""
        simulator = self.device.simulator
        return sum(simulator.calls[name] for name in names) if simulator else None

    def stalls(self) -> int:
        return self.simulator.stalls if self.simulator else 0

    def is_host_visible(self, entry: Entry) -> bool:
        return bool(self.types[entry.home.memory_type].flags & Property.HOST_VISIBLE)

    def is_direct(self, entry: Entry) -> bool:
        """Whether the host reads and writes it with no staging."""
        return self.is_host_visible(entry) and not entry.stays_staged

    def new_bytes(self, size: int) -> bytes:
        # A prime period, so that bytes shifted by any alignment do not match.
        return (self._bytes.randbytes(251) * (size // 251 + 1))[:size]

    def store(self, entry: Entry, target: Allocation, data: bytes) -> None:
        """Writes without a staging buffer where it can, since the heaps may be full."""
        if self.simulator and not self.is_host_visible(entry):
            self.simulator.write_device(target.memory, target.offset, data)
        else:
            with raw_images():
                target.write(data)

    def load(self, entry: Entry) -> bytes:
        """The bytes as the GPU sees them."""
        if self.simulator:
            return self.simulator.read_device(entry.span.memory, entry.span.offset, len(entry.data))
        with raw_images():
            return entry.allocation.read(len(entry.data))

    def has_bytes(self, entry: Entry) -> bool:
        """Whether they are in its place, or in one that a held copy is to take them from."""
        if self.load(entry) == entry.data:
            return True
        if not (self.simulator and entry.move and self.is_held(entry)):
            return False
        sources = [span for span in entry.move.sources if span.memory in self.blocks]
        return any(
            self.simulator.read_device(span.memory, span.offset, len(entry.data)) == entry.data
            for span in sources
            if span.size >= len(entry.data)
        )

    def check_layout(self) -> dict[int, list[Span]]:
        groups = layout.by_memory(self.spans())
        for memory, spans in groups.items():
            require(memory in self.blocks, f"{spans[0]} is in memory that the driver does not have")
            block = self.blocks[memory]
            layout.check_block(spans, block.size, block.home.rules if block.home else Rules())
        return groups

    def check(self) -> None:
        check_driver(self.device)
        self.collect(self.allocator.frame_index)
        self.allow_for_retired()
        self.check_bytes()
        self._check_statistics(self.check_layout())
        listed = {allocation.name for allocation in self.allocator.allocations()}
        for entry in self.entries:
            is_listed = entry.span.name in listed
            require(is_listed == (entry.due is None), f"allocations() is wrong about {entry.span}")
        self.allocator.validate()
        self.check_callables()

    def check_bytes(self) -> None:
        for entry in self.entries:
            if entry.due != OVERDUE:
                self._check_entry(entry)

    def check_callables(self) -> None:
        frame = self.allocator.frame_index
        for call in self.callables:
            require(
                call.runs == (call.due <= frame),
                f"a callable that is due in frame {call.due} has run {call.runs} time(s) "
                f"by frame {frame}",
            )

    def _check_entry(self, entry: Entry) -> None:
        allocation, span = entry.allocation, entry.span
        if entry.due is not None:
            require(span.memory in self.blocks, f"{span} has lost its memory before it is due")
            is_intact = not (self.simulator and entry.data) or self.has_bytes(entry)
            require(is_intact, f"the bytes of {span} have changed before it is due")
            return
        if allocation.is_lost != entry.is_lost:
            raise AssertionError(f"{span} has is_lost={allocation.is_lost} without cause")
        if entry.is_lost:
            return
        if (allocation.memory, allocation.offset, allocation.size, allocation.name) != (
            *span[:3],
            span.name,
        ):
            raise AssertionError(f"{span} has become {span_of(allocation)} without cause")
        if not self.has_bytes(entry):
            raise AssertionError(f"the bytes of {span} have changed")
        if entry.resource:
            self._check_resource(entry, entry.resource)
        if entry.view is not None and bytes(entry.view[: len(entry.data)]) != entry.data:
            raise AssertionError(f"the view of {span} shows other bytes")

    def _check_resource(self, entry: Entry, resource: Buffer | Image) -> None:
        movable = not entry.is_relied_on if entry.movable is None else entry.movable
        priority = resource.priority if entry.priority is None else entry.priority
        found = resource.generation, resource.movable, resource.priority
        if found != (due := (entry.generation, movable, priority)):
            raise AssertionError(
                f"{entry.span} has the generation, movable and priority {found}, not {due}"
            )

    def _check_statistics(self, groups: dict[int, list[Span]]) -> None:
        total, budgets = self.allocator.statistics(), self.allocator.budgets()
        everything = self.sizes(lambda block: True)
        layout.check_statistics(total, layout.count_blocks(everything, groups), "the allocator")
        if self.simulator:
            found = self.simulator.memory_objects
            require(found == len(everything), f"the driver has {found} memory objects, not {total}")
        for index, reported in enumerate(total.memory_types):
            sizes = {m: b.size for m, b in self.blocks.items() if b.memory_type == index}
            layout.check_statistics(reported, layout.count_blocks(sizes, groups), f"type {index}")
        for index, (reported, budget) in enumerate(zip(total.heaps, budgets, strict=True)):
            sizes = {
                m: b.size for m, b in self.blocks.items() if self.types[b.memory_type].heap == index
            }
            layout.check_statistics(reported, layout.count_blocks(sizes, groups), f"heap {index}")
            require(
                (budget.block_bytes, budget.allocation_bytes)
                == (reported.block_bytes, reported.allocation_bytes),
                f"heap {index} has {budget}, but {reported}",
            )
        for memory_type in {block.memory_type for block in self.blocks.values()}:
            require(self.heap_room(memory_type) >= 0, f"type {memory_type} has overrun its heap")
        for home in self.pools:
            self._check_pool(home, groups)

    def _check_pool(self, home: Home, groups: dict[int, list[Span]]) -> None:
        assert home.pool is not None
        sizes = self.sizes(lambda block: block.home is home)
        expected = layout.count_blocks(sizes, groups)
        expected["wasted_bytes"] = sum(
            layout.count_waste(groups.get(memory, []), size, home.rules)
            for memory, size in sizes.items()
        )
        layout.check_statistics(home.pool.statistics(), expected, f"the pool {home.settings}")
        count, most = len(self.shared_blocks(home)), home.settings.get("max_blocks")
        require(
            home.settings.get("min_blocks", 0) <= count <= (most or count),
            f"the pool {home.settings} has {count} blocks",
        )
