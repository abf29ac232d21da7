"""`compact` on the model, frame by frame, and the budgets, pins and priorities that steer it."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Literal, NamedTuple, TypeAlias

from hypothesis import strategies as st

from pyvma import AllocationFlags as Flags
from pyvma import Buffer, BufferUsage, Image, OutOfDeviceMemoryError, VmaWarning
from pyvma.testing import _access as access
from pyvma.testing import _batches as batches
from pyvma.testing import _callables as callables
from pyvma.testing import _failures as failures
from pyvma.testing import _placement as placement
from pyvma.testing import _resizing as resizing
from pyvma.testing._layout import require
from pyvma.testing._model import Entry, Model
from pyvma.testing._strategies import HOST_ACCESS, SELECTIONS, Keywords, some

Use: TypeAlias = Literal["write", "map", "batch", "resize", "free", "retire"]

_FOR_HOST = HOST_ACCESS | Flags.MAPPED
_ALSO_FIXED = Flags.HOST_ACCESS_ALLOW_TRANSFER_INSTEAD | Flags.CAN_ALIAS | Flags.DONT_BIND
_DEVICE_LOCAL_HEAP = 1
_NONE = slice(0, 0, 1)
# It is at rest after so many frames with no move, and must be so within the second number.
_QUIET, _MOST_FRAMES = 20, 1000


class Budget(NamedTuple):
    """A new budget for each heap of video memory."""

    share: float | None
    """Of the bytes that are allocated on it; None for the whole heap."""


class Claim(NamedTuple):
    """What to tell the allocator of some resources. None leaves a value as it is."""

    movable: bool | None
    priority: float | None
    reads_address: bool


class Period(NamedTuple):
    """Frames with a call of `compact` in each."""

    budget: Budget | None
    frames: int | None
    """None to go on until it is at rest."""
    max_bytes: int | None
    use: Use | None
    """What is done with each resource in the frame of its move."""
    in_open_batch: slice | None
    failure: failures.Failure | None


_LOW = st.sampled_from([Budget(0.5), Budget(0), Budget(1.2)])
BUDGETS = st.sampled_from([None, Budget(None)]) | _LOW
CLAIMS = st.builds(
    Claim,
    st.sampled_from([False, True, None]),
    st.sampled_from([None, 0.25, 1.0, 0.0]),
    st.booleans(),
)


def _periods(budgets: st.SearchStrategy[Budget | None]) -> st.SearchStrategy[Period]:
    return st.builds(
        Period,
        budgets,
        st.sampled_from([6, 1, 2, 20, None]),
        st.sampled_from([None, None, 40_000, 1]),
        st.sampled_from([None, None, "write", "map", "batch", "resize", "free", "retire"]),
        st.one_of(st.none(), st.none(), SELECTIONS),
        failures.SOMETIMES,
    )


# By chance alone a budget would seldom fall and then rise.
PERIODS = st.tuples(_periods(_LOW), _periods(st.just(Budget(None)))) | st.tuples(_periods(BUDGETS))


def for_device(form: placement.Form, request: Keywords) -> tuple[placement.Form, Keywords]:
    """The nearest request that `compact` may move. One that it may not would keep a whole block."""
    flags = request.get("flags", 0) & ~(_FOR_HOST | _ALSO_FIXED)
    return "buffer" if form == "memory" else form, {**request, "flags": flags}


def _is_video_memory(model: Model, heap: int) -> bool:
    return bool(model.device.heaps[heap].flags & _DEVICE_LOCAL_HEAP)


def set_budget(model: Model, budget: Budget | None) -> None:
    """The allocator learns of it with the next frame, on a device that reports budgets."""
    if budget is None or model.device.simulator is None:
        return
    for heap, used in enumerate(model.allocator.budgets()):
        if _is_video_memory(model, heap):
            whole, share = model.device.heaps[heap].size, budget.share
            # A driver that says 0 has no figure.
            size = whole if share is None else max(1, int(used.allocation_bytes * share))
            model.device.simulator.set_budget(heap, size)


def state_claim(model: Model, which: slice, claim: Claim) -> None:
    for entry in some([entry for entry in model.usable() if entry.resource], which):
        resource = entry.resource
        assert resource is not None
        if claim.movable is not None:
            resource.movable = entry.movable = claim.movable
        if claim.priority is not None:
            resource.priority = entry.priority = claim.priority
            model.counts["priorities"] += 1
        if (
            claim.reads_address
            and isinstance(resource, Buffer)
            and resource.usage & BufferUsage.SHADER_DEVICE_ADDRESS
        ):
            require(resource.device_address, f"{entry.span} has no address")
            entry.is_relied_on = True


def _reason_to_stay(entry: Entry, named: Sequence[Entry]) -> str | None:
    reasons = {
        "is not movable": entry.movable is False,
        "is concurrent, or its address was read": entry.is_relied_on and not entry.movable,
        "has a live view": entry.view is not None,
        "is for the host": entry.flags & _FOR_HOST,
        "is aliased, exported or imported": entry.is_shared(),
        "is named in an open batch": entry in named,
        "is not in a TLSF pool": entry.home.rules.algorithm != "tlsf",
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


@contextmanager
def _open_batch(model: Model, which: slice | None) -> Iterator[list[Entry]]:
    """Some buffers, named in a batch that never runs."""
    chosen = [entry for entry in resizing.buffers(model) if entry.is_within_reach]
    if which is None or not chosen:
        yield []
        return
    with model.allocator.transfers() as batch:
        # With that taken, it submits nothing when staging runs short.
        require(batch.command_buffer, "a batch has no command buffer")
        named = []
        for entry in some(chosen, which):
            assert isinstance(entry.resource, Buffer)
            with suppress(OutOfDeviceMemoryError):
                batch.fill(entry.resource, b"open", size=min(4, entry.resource.size))
                named.append(entry)
        yield named
        batch.cancel()


def _call(model: Model, period: Period) -> list[Buffer | Image]:
    """One call, which neither waits nor raises, nor takes a heap over its budget."""
    moved: list[Buffer | Image] = []
    known, stalls = set(model.blocks), model.stalls()
    # Images of a subclass's may draw the advice to make them movable.
    with warnings.catch_warnings(action="ignore", category=VmaWarning):
        has_raised = failures.has_raised(
            model,
            period.failure,
            lambda: moved.extend(model.allocator.compact(max_bytes=period.max_bytes)),
            state="failures in compact",
        )
    require(not has_raised, "compact() has raised although the device is not lost")
    require(model.stalls() == stalls, "compact() has waited for the GPU")
    require(len(set(moved)) == len(moved), "a resource is reported as moved twice")
    size = sum(resource.allocation.size for resource in moved)
    is_bounded = period.max_bytes is None or size <= period.max_bytes or len(moved) == 1
    require(is_bounded, f"max_bytes is {period.max_bytes}, but {size} moved")
    for memory in model.blocks.keys() - known:
        heap = model.allocator.budgets()[model.types[model.blocks[memory].memory_type].heap]
        require(heap.block_bytes <= heap.budget, f"compact() has gone over the budget: {heap}")
    _find_homes(model, moved, known)
    return moved


def _find_homes(model: Model, moved: Sequence[Buffer | Image], known: set[int]) -> None:
    """Says whose each new block is. One whose moves have failed shows only in statistics."""
    pools = {resource.allocation.memory: resource.allocation.pool for resource in moved}
    for memory in sorted(model.blocks.keys() - known, key=lambda memory: memory not in pools):
        block = model.blocks[memory]
        for home in model.pools:
            assert home.pool is not None
            counted = sum(other.size for other in model.blocks.values() if other.home is home)
            lacks_it = home.pool.statistics().block_bytes >= counted + block.size
            is_its = pools[memory] is home.pool if memory in pools else lacks_it
            if is_its and home.memory_type == block.memory_type:
                block.home = home
                break


def _follow(model: Model, entry: Entry, named: Sequence[Entry]) -> None:
    reason = _reason_to_stay(entry, named)
    require(reason is None, f"compact() has moved {entry.span}, which {reason}")
    old, was_local = entry.span, _is_video_memory(model, model.types[entry.home.memory_type].heap)
    placement.follow(model, entry)
    require(entry.span[:2] != old[:2], f"{old} is reported as moved, but has not")
    is_local = _is_video_memory(model, model.types[entry.home.memory_type].heap)
    state = "compact moves" if is_local == was_local else "restores" if is_local else "spills"
    is_unified = model.device.device_type in ("integrated", "cpu")
    require(state != "spills" or not is_unified, f"{old} has spilled within the same memory")
    model.counts[state] += 1
    model.counts["images moved by compact"] += isinstance(entry.resource, Image)
    callables.retire(model)


def _use(model: Model, entries: list[Entry], use: Use) -> None:
    """Whatever follows a move must see it as done."""
    for entry in entries:
        is_held = model.is_held(entry)
        if use == "write" and access.can_transfer(model, entry):
            access.write_and_read(model, entry, 0)
        elif use == "map" and access.can_map(model, entry):
            access.map_or_unmap(model, entry, has_just_moved=True)
        elif use == "batch" and entry.is_within_reach:
            batches.transfer(model, [entry], "frames", _NONE)
        elif use == "resize" and isinstance(entry.resource, Buffer):
            resizing.resize(model, entry, resizing.Step(2, 0))
        elif use in ("free", "retire"):
            (placement.free if use == "free" else placement.retire)(model, entry)
        else:
            continue
        model.counts[f"{use} before a copy has run"] += is_held


def _frame(model: Model, period: Period) -> bool:
    """Says whether anything has moved."""
    model.end_frames(1)
    with _open_batch(model, period.in_open_batch) as named:
        moved = _call(model, period)
    if not moved:
        return False
    entries = [entry for entry in model.usable() if entry.resource in moved]
    for entry in entries:
        _follow(model, entry, named)
    model.counts["moves beside an open batch"] += bool(named)
    model.counts["moves beside what is pinned"] += any(e.movable is False for e in model.usable())
    if len(entries) < len(moved):
        # A subclass finds its own as a defragmentation leaves them: copied, with nothing held.
        placement.free_retired(model, waits=True)
        model.counts["moves of a subclass's resources"] += 1
    elif period.use:
        _use(model, entries, period.use)
    model.check_bytes()
    return True


def run(model: Model, period: Period) -> None:
    set_budget(model, period.budget)
    if not model.gpu.can_copy:
        return
    if period.frames is not None:
        for _ in range(period.frames):
            _frame(model, period)
        return
    quiet, steady = 0, period._replace(max_bytes=None, use=None, in_open_batch=None, failure=None)
    for _ in range(_MOST_FRAMES):
        quiet = 0 if _frame(model, steady) else quiet + 1
        if quiet == _QUIET:
            model.counts["rests"] += 1
            return
    raise AssertionError(f"compact() still moves after {_MOST_FRAMES} frames with no change")
