"""Applies a workload's operations to an allocator, and keeps the counts that `replay` reports.

Blocks are counted through the allocator's callbacks, which cost nothing between driver calls and
work on any device. `Replayer` creates no resource and touches no memory. `BufferReplayer` makes
buffers, because `compact` moves nothing bare.
"""

from array import array
from dataclasses import asdict, dataclass
from typing import Any, Self

from pyvma._cli.host_memory import has_room
from pyvma._enums import BufferUsage, MemoryProperty, MemoryUsage
from pyvma._errors import OutOfDeviceMemoryError, VmaError
from pyvma._native import Allocation, Allocator, Buffer, Device
from pyvma._options import DefragmentationAlgorithm
from pyvma._text import counted, format_bytes, shorten
from pyvma._workload import Access, Allocate, Free, NewFrame, Operation, WorkloadError

_REPORT_VERSION = 1
FRAMES_IN_FLIGHT = 2

_OPTIONS: dict[Access, dict[str, Any]] = {
    Access.DEVICE: {"memory_usage": MemoryUsage.UNKNOWN, "preferred": MemoryProperty.DEVICE_LOCAL},
    Access.UPLOAD: {"memory_usage": MemoryUsage.CPU_ONLY},
    Access.READBACK: {"memory_usage": MemoryUsage.GPU_TO_CPU},
}

# Host bytes for each allocation and block, at least twice what was measured: for every table to
# double at once, and to plan moves or write a dump.
_TO_GROW, _TO_SURVEY = 576, 1536
_TO_COMPACT = 4096  # the same for a buffer, with its moves
_CHECK_INTERVAL = 1024  # allocations between two checks of the host's memory


@dataclass(slots=True)
class _Tally:
    """Things that come and go, each with a size."""

    added: int = 0
    count: int = 0
    size: int = 0
    peak_count: int = 0
    peak_size: int = 0
    size_over_time: int = 0

    def add(self, size: int) -> None:
        self.added += 1
        self.count += 1
        self.size += size
        self.peak_count = max(self.peak_count, self.count)
        self.peak_size = max(self.peak_size, self.size)

    def remove(self, size: int) -> None:
        self.count -= 1
        self.size -= size


@dataclass
class _Amounts:
    allocation_count: int
    allocation_bytes: int
    block_count: int
    block_bytes: int


def _free(held: Allocation | Buffer) -> None:
    if isinstance(held, Buffer):
        held.destroy()
    else:
        held.free()


class Replayer:
    """Leaving the `with` frees what the workload left, which is no leak.

    With `keeps_history`, `history` has the reserved and the live bytes after every operation.
    """

    _to_grow = _TO_GROW

    def __init__(self, device: Device, *, keeps_history: bool = False, **settings: Any) -> None:
        self.history = (array("d"), array("d")) if keeps_history else None
        self._frames = 0
        self._next_check = _CHECK_INTERVAL
        self._device = device
        self._live: dict[int, Allocation | Buffer] = {}
        self._allocations, self._blocks = _Tally(), _Tally()
        self._heaps = [_Tally() for _ in device.heaps]
        self._heap_of_type = [self._heaps[entry.heap] for entry in device.memory_types]
        self._allocator = Allocator(
            device, on_allocate=self._block_added, on_free=self._block_removed, **settings
        )

    def _block_added(self, memory_type: int, _memory: int, size: int) -> None:
        self._blocks.add(size)
        self._heap_of_type[memory_type].add(size)
        if self._device.simulator is None:  # a real driver's blocks can be the host's memory
            self._next_check = 0

    def _block_removed(self, memory_type: int, _memory: int, size: int) -> None:
        self._blocks.remove(size)
        self._heap_of_type[memory_type].remove(size)

    def apply(self, operation: Operation) -> None:
        """Run one operation. A refusal is a WorkloadError that names the line."""
        if isinstance(operation, NewFrame):
            self._start_frame()
            return
        live, blocks = self._allocations, self._blocks
        if isinstance(operation, Free):
            held = self._live.pop(operation.id)
            live.remove(held.size)
            _free(held)
        else:
            self._allocate(operation)
        live.size_over_time += live.size
        blocks.size_over_time += blocks.size
        if self.history:
            self.history[0].append(blocks.size)
            self.history[1].append(live.size)

    def _start_frame(self) -> None:
        self._frames += 1
        self._allocator.frame_index = self._frames

    def _create(self, operation: Allocate) -> Allocation | Buffer:
        return self._allocator.allocate(
            operation.size,
            operation.alignment,
            kind=operation.kind,
            name=str(operation.id),
            **_OPTIONS[operation.access],
        )

    def _allocate(self, operation: Allocate) -> None:
        if self._allocations.added >= self._next_check:
            self._check_host(self._to_grow, f"to go on at line {operation.line}")
            self._next_check = self._allocations.added + _CHECK_INTERVAL
        try:
            self._live[operation.id] = self._create(operation)
        except OutOfDeviceMemoryError as error:
            raise WorkloadError(
                f"line {operation.line}: out of device memory for {format_bytes(operation.size)} "
                f"with {format_bytes(self._allocations.size)} live; --simulate with no value "
                f"has room for 1 PiB ({shorten(str(error), 300)})"
            ) from None
        except (VmaError, ValueError) as error:
            raise WorkloadError(f"line {operation.line}: {error}") from None
        self._allocations.add(operation.size)

    def report(self) -> dict[str, Any]:
        """The figures so far, as `--json` prints them."""
        live, blocks = self._allocations, self._blocks
        peak = _Amounts(live.peak_count, live.peak_size, blocks.peak_count, blocks.peak_size)
        heaps = zip(self._device.heaps, self._heaps, strict=True)
        return {
            "version": _REPORT_VERSION,
            "device": self._device.name,
            "is_simulated": self._device.simulator is not None,
            "allocations": live.added,
            "frees": live.added - live.count,
            "peak": asdict(peak),
            "end": self._amounts(),
            "heaps": [
                {"index": index, "size": heap.size, "peak_block_bytes": tally.peak_size}
                for index, (heap, tally) in enumerate(heaps)
            ],
            "driver_calls": {
                "vkAllocateMemory": blocks.added,
                "vkFreeMemory": blocks.added - blocks.count,
            },
            "defragmentation": None,
            "frames": self._frames,
            "over_time": {
                "allocation_bytes": live.size_over_time,
                "block_bytes": blocks.size_over_time,
            },
        }

    def defragment(self, algorithm: DefragmentationAlgorithm) -> dict[str, Any]:
        """Accept every move. The allocations hold no data, so there is nothing to copy."""
        self._check_host(_TO_SURVEY, "to defragment")
        before = self._amounts()
        with self._allocator.begin_defragmentation(algorithm=algorithm) as run:
            for moves in run:
                moves.commit()
        return {
            "algorithm": algorithm,
            "before": before,
            "after": self._amounts(),
            "allocations_moved": len(run.result.moved),
            "bytes_moved": run.result.bytes_moved,
        }

    def dump(self) -> str:
        """A detailed dump, in which each allocation is named by its ID."""
        self._check_host(_TO_SURVEY, "to write the dump")
        return self._allocator.dump()

    def _check_host(self, bytes_each: int, purpose: str) -> None:
        live = self._allocations
        if not has_room(bytes_each * (live.peak_count + self._blocks.peak_count)):
            raise MemoryError(
                f"the host has too little memory {purpose}, with "
                f"{counted(live.count, 'allocation')} live; free some, or replay fewer lines"
            )

    def _amounts(self) -> dict[str, int]:
        live, blocks = self._allocations, self._blocks
        return asdict(_Amounts(live.count, live.size, blocks.count, blocks.size))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, value: object, traceback: object, /) -> None:
        for held in self._live.values():
            _free(held)
        self._allocator.close()


class BufferReplayer(Replayer):
    """Makes every request a buffer. With `compacts`, each frame may move those for the device."""

    _to_grow = _TO_COMPACT

    def __init__(self, device: Device, *, compacts: bool, **settings: Any) -> None:
        super().__init__(device, frames_in_use=FRAMES_IN_FLIGHT, **settings)
        self._compacts = compacts
        self._by_frame = {"allocation_bytes": 0, "block_bytes": 0}
        self._moved = _Tally()

    def _create(self, operation: Allocate) -> Buffer:
        return self._allocator.create_buffer(
            operation.size,
            BufferUsage.TRANSFER_SRC | BufferUsage.TRANSFER_DST,  # the least alignment of its own
            min_alignment=operation.alignment,
            movable=operation.access is Access.DEVICE,
            name=str(operation.id),
            **_OPTIONS[operation.access],
        )

    def _start_frame(self) -> None:
        self._by_frame["allocation_bytes"] += self._allocations.size
        self._by_frame["block_bytes"] += self._blocks.size
        super()._start_frame()
        if self._compacts and (moved := self._allocator.compact()):
            for buffer in moved:
                self._moved.add(buffer.allocation.size)
            self._wait_for_copies()

    def _wait_for_copies(self) -> None:
        """A program's frames keep pace with its GPU. Ours take no time, and would outrun it."""
        with self._allocator.transfers() as batch:
            _ = batch.command_buffer  # or an empty batch submits nothing

    def outcome(self) -> dict[str, Any]:
        """The figures that `--compact` compares."""
        report = self.report()
        return {
            "by_frame": dict(self._by_frame),
            "peak": report["peak"],
            "driver_calls": report["driver_calls"],
            "allocations_moved": self._moved.count,
            "bytes_moved": self._moved.size,
        }
