"""Allocating, freeing and evicting on the model, with each outcome judged as it happens.

A refusal is false if the model can find room. An eviction must be allowed, needed and no larger
than needed.
"""

from collections.abc import Callable, Sequence
from math import inf, isqrt
from typing import Literal, TypeAlias

from pyvma import (
    Allocation,
    Buffer,
    BufferUsage,
    Image,
    ImageLayout,
    ImageTiling,
    ImageUsage,
    NoMemoryTypeError,
    OutOfDeviceMemoryError,
    ResourceKind,
    StateError,
)
from pyvma import AllocationFlags as Flags
from pyvma import MemoryProperty as Property
from pyvma.testing import _fitting as fitting
from pyvma.testing import _layout as layout
from pyvma.testing._commands import recording
from pyvma.testing._invariants import span_of
from pyvma.testing._layout import Span, require
from pyvma.testing._model import OVERDUE, Entry, Home, Model
from pyvma.testing._strategies import KIB, MIB, Keywords

Form: TypeAlias = Literal["memory", "buffer", "image"]

_RGBA8, _TEXEL = 37, 4
_PROTECTED_BUFFER, _PROTECTED_IMAGE = 0x8, 0x800
_SHARERS = (0, 1)
# Eviction comes before spending a memory object on less than this.
_TINY = 256 * KIB
_IMAGE_USAGE = ImageUsage.SAMPLED | ImageUsage.TRANSFER_SRC | ImageUsage.TRANSFER_DST


def refuses(error: type[Exception], call: Callable[[], object], what: str) -> None:
    try:
        call()
    except error:
        return
    raise AssertionError(f"{what} should raise {error.__name__}")


def _stacks(model: Model, home: Home) -> tuple[list[Span], list[Span]]:
    shared = [entry for entry in model.live(home) if not entry.span.is_dedicated]
    return (
        [entry.span for entry in shared if not entry.flags & Flags.UPPER_ADDRESS],
        [entry.span for entry in shared if entry.flags & Flags.UPPER_ADDRESS],
    )


def _has_gap(model: Model, home: Home, need: Span, flags: int, *, evicting: bool) -> bool:
    """Whether the pool's blocks have room, if need be by evicting all that may go."""
    need = need._replace(alignment=max(need.alignment, home.alignment))
    blocks, spans = model.shared_blocks(home), model.spans()
    if evicting:
        evictable = {entry.span for entry in model.live(home) if model.is_evictable(entry)}
        spans = [span for span in spans if span not in evictable]
    if home.rules.algorithm != "linear":
        return layout.fits(blocks, spans, need, home.rules)
    stacks, is_upper = _stacks(model, home), bool(flags & Flags.UPPER_ADDRESS)
    is_ring = home.settings.get("max_blocks") == 1 and not is_upper
    if layout.fits_linear(blocks, stacks, need, home.rules, is_ring=is_ring):
        return True
    # A double stack evicts nothing. Any other linear block can at least be emptied.
    emptied = {memory: blocks[memory] for memory in blocks.keys() - layout.by_memory(spans)}
    return not (is_upper or stacks[1]) and layout.fits(emptied, [], need, home.rules)


def _can_grow(model: Model, home: Home, need: Span, flags: int, *, least: int = 0) -> bool:
    """Whether a new memory object, of `least` bytes or more, would certainly have served."""
    room, most = model.heap_room(home.memory_type), home.settings.get("max_blocks")
    fixed, extent = home.settings.get("block_size"), home.rules.extent(need.size)
    if flags & (Flags.NEVER_ALLOCATE | Flags.WITHIN_BUDGET):
        return False
    may_dedicate = fixed is None and most is None and not flags & Flags.CAN_BECOME_LOST
    if may_dedicate or flags & Flags.DEDICATED_MEMORY:
        return max(need.size, least) <= room
    if most is not None and len(model.shared_blocks(home)) >= most:
        return False
    if fixed is not None:
        return bool(extent <= home.rules.capacity(fixed) and fixed <= room)
    # Automatic sizes are the allocator's choice, up to the preferred one.
    return bool(max(extent, model.settings.get("preferred_block_size") or 256 << 20) <= room)


def _candidates(model: Model, home: Home | None, form: Form, request: Keywords) -> list[Home]:
    """The pools that the allocator must try before it gives up."""
    bits = -1
    if form != "memory":
        bits = model.gpu.resource_bits(form, is_protected=_has_trait(model, request, "protected"))
    if home is not None:
        return [home] * (bits >> home.memory_type & 1)
    return [model.defaults[index] for index in model.gpu.candidates(request, bits)]


def _has_trait(model: Model, request: Keywords, trait: str) -> bool:
    """Whether a buffer or an image is to have a trait, which the device must support."""
    return request.get("trait") == trait and {
        "protected": model.gpu.has_protected,
        "concurrent": model.gpu.family_count >= len(_SHARERS),
        "addressed": "VK_KHR_buffer_device_address" in model.device.extensions,
    }.get(trait, True)


def _create(model: Model, form: Form, request: Keywords) -> tuple[Allocation | Buffer | Image, int]:
    """Makes one object, and says how many of its bytes a move must keep."""
    allocator, options = model.allocator, dict(request)
    size, alignment = options.pop("size"), options.pop("alignment", 1)
    kind = options.pop("kind", ResourceKind.UNKNOWN)
    options.pop("trait", None)
    if form == "memory":
        options.pop("movable", None)
        return allocator.allocate(size, alignment, kind=kind, **options), size
    options["min_alignment"] = max(alignment, options.get("min_alignment", 1))
    is_unbound = options.get("flags", 0) & Flags.DONT_BIND
    if _has_trait(model, request, "protected"):
        options["create_flags"] = _PROTECTED_BUFFER if form == "buffer" else _PROTECTED_IMAGE
    if form == "buffer":
        usage = (
            BufferUsage.STORAGE_BUFFER if "create_flags" in options else BufferUsage.VERTEX_BUFFER
        )
        if _has_trait(model, request, "addressed"):
            usage |= BufferUsage.SHADER_DEVICE_ADDRESS
        if _has_trait(model, request, "concurrent"):
            options["queue_families"] = _SHARERS
        buffer = allocator.create_buffer(size, usage, **options)
        if is_unbound:
            buffer.allocation.bind_buffer(buffer.handle)
        return buffer, size
    if _has_trait(model, request, "linear"):
        options["tiling"] = ImageTiling.LINEAR
    side = max(1, isqrt(size // _TEXEL))
    image = allocator.create_image((side, side), _RGBA8, _IMAGE_USAGE, **options)
    if is_unbound:
        image.allocation.bind_image(image.handle)
    # Only the simulator says how an optimal image lies in memory.
    return image, side * side * _TEXEL if model.simulator else 0


def allocate(model: Model, home: Home | None, form: Form, request: Keywords) -> None:
    """Makes one request of a pool, or of the default pools."""
    with fitting.importing(model, request, is_possible=not home and form == "memory") as ready:
        _allocate(model, home, form, ready)


def _allocate(model: Model, home: Home | None, form: Form, request: Keywords) -> None:
    flags = request.get("flags", 0)
    if fitting.needs_own_memory(home, request):
        flags |= Flags.DEDICATED_MEMORY
    kind = request.get("kind", ResourceKind.UNKNOWN)
    alignment = max(request.get("alignment", 1), request.get("min_alignment", 1), 1)
    need = Span(
        0, 0, request["size"], alignment, ResourceKind.UNKNOWN if flags & Flags.CAN_ALIAS else kind
    )
    named = {**request, "name": f"{form} {model.counts['requests']}", "pool": home and home.pool}
    candidates, known = _candidates(model, home, form, request), set(model.blocks)
    model.counts["requests"] += 1
    if (
        home
        and home in candidates
        and flags & Flags.UPPER_ADDRESS
        and layout.has_wrapped(_stacks(model, home)[0])
    ):
        refuses(StateError, lambda: _create(model, form, named), "UPPER_ADDRESS in a wrapped ring")
        return
    try:
        with model.growing(home):
            made, length = _create(model, form, named)
    except OutOfDeviceMemoryError as error:
        model.counts["out of memory"] += 1
        # What a buffer or an image needs is the driver's secret until it exists.
        for pool in candidates if form == "memory" else []:
            evicting = bool(flags & Flags.CAN_MAKE_OTHER_LOST)
            shares = not flags & Flags.DEDICATED_MEMORY
            has_gap = shares and _has_gap(model, pool, need, flags, evicting=evicting)
            if has_gap or _can_grow(model, pool, need, flags):
                raise AssertionError(
                    f"false out-of-memory: {error}\nMemory type {pool.memory_type} has room "
                    + ("in its blocks" if has_gap else "for a new block")
                    + f" {list(model.shared_blocks(pool).values())}, which hold:"
                    + "".join(f"\n  {entry.span}" for entry in model.live(pool))
                ) from None
        return
    except NoMemoryTypeError:
        # A real driver may keep its resources out of the pool's type.
        if candidates and (home is None or form == "memory"):
            raise
        model.counts["no memory type"] += 1
        return
    entry = _admit(model, home, made, need, flags, length)
    require(
        entry.home in candidates or not model.simulator,
        f"{entry.span} is in memory type {entry.home.memory_type}, which does not suit {request}",
    )
    entry.may_map = fitting.may_map(home, request)
    is_for_others = form == "buffer" and _has_trait(model, request, "concurrent")
    entry.request, entry.homes, entry.is_relied_on = request, candidates, is_for_others
    if entry.resource:
        entry.movable, entry.priority = request.get("movable"), request.get("priority")
    entry.is_within_reach = not (
        model.types[entry.home.memory_type].flags & Property.PROTECTED
        or (is_for_others and model.device.queue_family not in _SHARERS)
    )
    if entry.span.memory not in known:
        _judge_growth(model, entry)


def _judge_growth(model: Model, entry: Entry) -> None:
    require(not entry.flags & Flags.NEVER_ALLOCATE, f"{entry.span} broke NEVER_ALLOCATE")
    if entry.flags & Flags.WITHIN_BUDGET:
        heap = model.allocator.budgets()[model.types[entry.home.memory_type].heap]
        require(heap.block_bytes <= heap.budget, f"{entry.span} broke WITHIN_BUDGET: {heap}")


def _admit(
    model: Model,
    home: Home | None,
    made: Allocation | Buffer | Image,
    need: Span,
    flags: int,
    length: int,
) -> Entry:
    resource = made if isinstance(made, Buffer | Image) else None
    allocation = made.allocation if isinstance(made, Buffer | Image) else made
    home, span = home or model.defaults[allocation.memory_type], span_of(allocation)
    require(
        span.size >= length
        and (resource or (span.size, span.kind) == (need.size, need.kind))
        and (allocation.pool, allocation.memory_type) == (home.pool, home.memory_type)
        and (span.is_dedicated or not flags & Flags.DEDICATED_MEMORY),
        f"{span} is not what was asked for",
    )
    span = span._replace(alignment=max(span.alignment, need.alignment, home.alignment))
    block = model.blocks[span.memory]
    require(block.home in (None, home), f"{span} is in a block of another pool")
    block.home = home
    if victims := [entry for entry in model.usable() if entry.allocation.is_lost]:
        _judge_eviction(model, home, span, flags, victims)
    entry = Entry(allocation, resource, home, span, flags, model.frame, model.new_bytes(length))
    if not (model.simulator or model.is_host_visible(entry) or isinstance(resource, Buffer)):
        # On a real GPU only a buffer is sure to reach such memory.
        entry.data = b""
    model.entries.append(entry)
    model.counts["allocations"] += 1
    if isinstance(resource, Image) and model.gpu.can_copy:
        with recording(model.device) as commands:
            commands.make_general(resource)
            commands.submit()
        resource.layout = ImageLayout.GENERAL
    if span.is_dedicated and flags & Flags.CAN_BECOME_LOST:
        model.counts["dedicated although losable"] += 1
    model.store(entry, allocation, entry.data)
    return entry


def follow(model: Model, entry: Entry) -> None:
    """Takes an entry to where `compact` or `resize` has put it, with a copy that may be held."""
    allocation = entry.allocation
    span = span_of(allocation)
    home = entry.home if entry.home.pool else model.defaults[allocation.memory_type]
    require(
        (allocation.pool, allocation.memory_type) == (home.pool, home.memory_type)
        and (home in entry.homes or not model.simulator),
        f"{span} has gone to memory type {allocation.memory_type}, against {entry.request}",
    )
    block = model.blocks[span.memory]
    require(block.home in (None, home), f"{span} is in a block of another pool")
    block.home = home
    alignment = max(entry.request.get("alignment", 1), entry.request.get("min_alignment", 1))
    span = span._replace(alignment=max(span.alignment, alignment, home.alignment))
    model.begin_move(entry, span, home)
    if not model.simulator:
        # When a real driver's copy runs would differ from one run of an example to the next.
        model.wait_idle()


def _judge_eviction(model: Model, home: Home, new: Span, flags: int, victims: list[Entry]) -> None:
    require(flags & Flags.CAN_MAKE_OTHER_LOST, f"{new} evicted without CAN_MAKE_OTHER_LOST")
    require(
        not _has_gap(model, home, new, flags, evicting=False)
        and not _can_grow(model, home, new, flags, least=_TINY),
        f"{new} evicted although there was room",
    )
    _lose(model, home, victims)
    blocks, spans = {new.memory: model.blocks[new.memory].size}, model.spans()
    for victim in victims:
        if home.rules.algorithm == "linear":
            older = model.entries[: model.entries.index(victim)]
            spared = [e for e in older if not e.is_lost and e.span.memory == victim.span.memory]
            require(not spared, f"{victim.span} was evicted before older allocations")
        else:
            require(
                not layout.fits(blocks, [*spans, victim.span], new, home.rules),
                f"{victim.span} was evicted needlessly for {new}",
            )


def _lose(model: Model, home: Home, victims: Sequence[Entry]) -> None:
    for victim in victims:
        require(
            victim.home is home and model.may_be_evicted(victim),
            f"{victim.span}, last touched in frame {victim.touched}, must not be evicted "
            f"in frame {model.frame}",
        )
        victim.is_lost = True
        refuses(StateError, victim.allocation.read, "reading a lost allocation")
        model.counts["evictions"] += 1


def evict_all(model: Model, home: Home) -> None:
    assert home.pool is not None
    count = home.pool.make_allocations_lost()
    owned = [entry for entry in model.usable() if entry.home is home]
    expected = [e for e in owned if model.is_evictable(e) or (e.move and e.allocation.is_lost)]
    require(count == len(expected), f"{count} allocations became lost, not {len(expected)}")
    _lose(model, home, expected)


def free(model: Model, entry: Entry) -> None:
    """Frees an entry; or, if a view pins it, checks that it cannot be freed."""
    release = entry.resource.destroy if entry.resource else entry.allocation.free
    if entry.view is not None:
        refuses(BufferError, release, "freeing under a live view")
        return
    release()
    model.drop(entry)


def retire(model: Model, entry: Entry) -> None:
    """Retires an entry that has memory; or, if a view pins it, checks that it cannot be."""
    target = entry.resource or entry.allocation
    if entry.view is not None:
        refuses(BufferError, lambda: model.allocator.retire(target), "retiring under a live view")
        return
    model.allocator.retire(target)
    entry.due = model.allocator.frame_index + entry.home.frames_in_use + 1


def free_retired(model: Model, *, waits: bool = False) -> None:
    """Frees all that is retired. It waits for held copies if it knows of any, or if told to."""
    if waits or any(entry.move for entry in model.entries):
        model.wait_idle()
        model.end_frames(0)
    model.allocator.collect(everything=True)
    for entry in model.entries:
        entry.move = None
    for call in model.callables:
        call.due = OVERDUE
    model.collect(inf)


def unmap(entry: Entry) -> None:
    entry.view = None
    entry.mapping.close()


def create_pool(model: Model, memory_type: int, settings: Keywords) -> None:
    home, room = model.home(memory_type, settings), model.heap_room(memory_type)
    count, objects = settings.get("min_blocks", 0), model.objects_left()
    try:
        with model.growing(home):
            home.pool = model.allocator.create_pool(memory_type, **settings)
    except OutOfDeviceMemoryError as error:
        size = settings.get("block_size") or model.settings.get("preferred_block_size") or 256 << 20
        require(count * size > room or count > objects, f"false out-of-memory: {error}")
    else:
        model.pools.append(home)


def close_pool(model: Model, home: Home) -> None:
    """Empties a pool, checks that its blocks have merged back whole, and closes it."""
    assert home.pool is not None
    if any(entry.due != OVERDUE for entry in model.live(home)):
        refuses(StateError, home.pool.close, "closing a pool that has allocations")
    if any(entry.due or entry.move for entry in model.live(home)):
        free_retired(model)
    for entry in [entry for entry in model.entries if entry.home is home]:
        unmap(entry)
        free(model, entry)
    wholes = [home.rules.capacity(size) for size in model.shared_blocks(home).values()]
    taken = []
    for whole in sorted(wholes, reverse=True):
        size = whole - home.rules.margin
        # Filling a large block with a debug pattern would take too long.
        if model.settings.get("debug_fill") and size > 4 * MIB:
            continue
        try:
            taken.append(model.allocator.allocate(size, pool=home.pool, flags=Flags.NEVER_ALLOCATE))
        except OutOfDeviceMemoryError as error:
            raise AssertionError(f"an empty block has not merged back: {error}") from None
    for allocation in taken:
        allocation.free()
    home.pool.close()
    model.pools.remove(home)
    require(not model.sizes(lambda block: block.home is home), "a closed pool has kept a block")
