"""The three levels of defragmentation on the model: only what may move does, as reported."""

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import Literal, TypeAlias

from pyvma import Allocation, DefragmentationPass, DefragmentationResult, Image
from pyvma.testing import _placement as placement
from pyvma.testing._commands import recording
from pyvma.testing._invariants import span_of
from pyvma.testing._layout import require
from pyvma.testing._model import Entry, Home, Model
from pyvma.testing._strategies import Keywords

Level: TypeAlias = Literal["direct", "recorded", "recorded and cancelled"]
Scope: TypeAlias = Literal["resources", "allocations", "pools"]
Answer: TypeAlias = Literal["copy", "ignore", "destroy", "free", "cancel"]

# Far more than the machines' few hundred allocations can need at one move a pass.
MAX_PASSES = 10_000


def _is_movable(entry: Entry) -> bool:
    return entry.home.rules.algorithm == "tlsf"


def _follow(model: Model, entry: Entry, memory: int, offset: int) -> None:
    require(entry.view is None, f"{entry.span} moved under a live view")
    require(not entry.span.is_dedicated, f"{entry.span} moved although it is dedicated")
    require(entry.movable is not False, f"{entry.span} moved although it is not movable")
    block = model.blocks.get(memory)
    require(
        block and block.home in (None, entry.home), f"{entry.span} moved out of its pool's blocks"
    )
    model.blocks[memory].home = entry.home
    entry.span = entry.span._replace(memory=memory, offset=offset)
    if entry.resource:
        # One call may move it more than once.
        require(entry.resource.generation > entry.generation, f"{entry.span} kept its generation")
        entry.generation = entry.resource.generation


def _allow_for_layout(model: Model, entry: Entry) -> None:
    """In exported memory the simulator recodes an image for its offset, each byte value alike."""
    may_export = entry.home.settings.get("export") or entry.home.settings.get("next")
    if isinstance(entry.resource, Image) and may_export and model.simulator:
        found = model.load(entry)
        pairs = set(zip(entry.data, found, strict=True))
        if len(pairs) == len(set(entry.data)) == len(set(found)):
            entry.data = found


def defragment(model: Model, level: Level, scope: Scope, choices: Keywords) -> None:
    """Lets the allocator make the copies, on its own queue or in a command buffer."""
    allocator, named = model.allocator, dict(choices)
    allowed = [entry for entry in model.usable() if _is_movable(entry)]
    if scope == "resources":
        allowed = [entry for entry in allowed if entry.resource]
    elif scope == "allocations":
        del allowed[::4]
        named["allocations"] = [entry.allocation for entry in allowed]
    else:
        allowed = [entry for entry in allowed if entry.home.pool]
        named["pools"] = [home.pool for home in model.pools if home.rules.algorithm == "tlsf"]
    if any(entry.move for entry in model.entries):
        model.counts["defragmentations beside a move"] += 1
    before = model.sizes(lambda block: True)
    # It first waits for held copies, and the blocks that this frees are not of its making.
    is_exact = not model.waits_to_free()
    if level == "direct" or not model.gpu.can_copy:
        result = allocator.defragment(**named)
    else:
        with recording(model.device) as commands:
            job = allocator.record_defragmentation(commands.handle, **named)
            commands.submit()
            if level == "recorded and cancelled":
                job.cancel()
                return
            result = job.finish()
    moved = set(result.moved)
    require(len(moved) == len(result.moved), "an allocation is reported as moved twice")
    for entry in model.usable():
        if entry.allocation in moved:
            require(entry in allowed, f"{entry.span} moved although it was not named")
            _follow(model, entry, entry.allocation.memory, entry.allocation.offset)
            _allow_for_layout(model, entry)
            model.counts[f"{level} moves"] += 1
        elif entry.view is not None and entry in allowed:
            require(entry.allocation in result.skipped, f"{entry.span} is pinned, but not skipped")
            model.counts["pinned while defragmenting"] += 1
    _check_result(model, result, before, choices, is_exact=is_exact)


def _check_result(
    model: Model,
    result: DefragmentationResult[Allocation],
    before: dict[int, int],
    limits: Keywords,
    *,
    is_exact: bool,
) -> None:
    after = model.sizes(lambda block: True)
    blocks, size = len(before) - len(after), sum(before.values()) - sum(after.values())
    require(size >= 0, f"defragmentation reserved {-size} bytes more")
    require(
        (result.blocks_freed, result.bytes_freed) == (max(blocks, 0), size)
        or (not is_exact and result.blocks_freed <= max(blocks, 0) and result.bytes_freed < size),
        f"{result}, but the driver got back {blocks} blocks of {size} bytes",
    )
    least = sum(allocation.size for allocation in result.moved)
    require(result.bytes_moved >= least, f"{result}, but what moved has {least} bytes")
    check_limits(len(result.moved), result.bytes_moved, limits, "")


def check_limits(count: int, size: int, limits: Keywords, suffix: str) -> None:
    for key, value in ((f"max_allocations{suffix}", count), (f"max_bytes{suffix}", size)):
        most = limits.get(key)
        require(most is None or value <= most, f"{key} is {most}, but {value} moved")


def run_passes(
    model: Model,
    home: Home | None,
    answers: Sequence[Answer],
    choices: Keywords,
    meanwhile: Callable[[], None],
) -> None:
    """Makes the copies itself, answering the moves in turn. `meanwhile` runs in the first pass."""
    pool = home.pool if home else None
    if home and home.rules.algorithm != "tlsf":
        placement.refuses(
            ValueError, lambda: model.allocator.begin_defragmentation(pool), "a pool of that kind"
        )
        return
    refused: set[Allocation] = set()
    replies = cycle(answers)
    with model.allocator.begin_defragmentation(pool, **choices) as run:
        for number, current in enumerate(run):
            require(number < MAX_PASSES, "the defragmentation does not end")
            sizes = [move.source.size for move in current.moves]
            check_limits(len(sizes), sum(sizes), choices, "_per_pass")
            for move in current.moves:
                require(move.source.pool == pool, f"{move} is from another pool")
                require(move.source not in refused, f"{move} was refused, and is offered again")
            with current:
                _answer(model, current, replies, refused, None if number else meanwhile)


def _answer(
    model: Model,
    current: DefragmentationPass[Allocation],
    replies: Iterator[Answer],
    refused: set[Allocation],
    meanwhile: Callable[[], None] | None,
) -> None:
    entries = {entry.allocation: entry for entry in model.usable()}
    model.reserved = [span_of(move.destination) for move in current.moves]
    moves = []
    for move, place in zip(current.moves, model.reserved, strict=True):
        if entry := entries.get(move.source):
            require(entry.view is None, f"{entry.span} is offered under a live view")
            entry.is_moving = True
            moves.append((move, entry, place, next(replies)))
        else:
            move.ignore()
    for move, entry, _, answer in moves:
        if answer == "copy":
            model.store(entry, move.destination, model.load(entry))
        elif answer == "destroy":
            move.destroy()
        elif answer == "free":
            # Its place stays taken until the pass ends.
            model.reserved.append(entry.span)
            placement.free(model, entry)
        else:
            move.ignore()
            refused.add(move.source)
            model.counts["refused moves"] += 1
    if meanwhile:
        meanwhile()
    model.check_layout()
    cancelled = any(answer == "cancel" for *_, answer in moves)
    (current.cancel if cancelled else current.commit)()
    model.reserved = []
    for _, entry, place, answer in moves:
        entry.is_moving = False
        if answer == "copy" and not cancelled:
            _follow(model, entry, place.memory, place.offset)
            model.counts["pass moves"] += 1
        elif answer == "destroy" and not cancelled:
            require(entry.allocation.is_freed, f"{entry.span} was destroyed, but is not freed")
            model.drop(entry)
