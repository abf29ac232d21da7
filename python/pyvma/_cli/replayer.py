"""Applies a workload's operations to an allocator, and keeps the counts that `replay` reports.

Blocks are counted through the allocator's callbacks, which cost nothing between driver calls and
work on any device. No resource is created and no memory is touched.
"""

from dataclasses import asdict, dataclass
from typing import Any, Self

from pyvma._enums import MemoryProperty, MemoryUsage
from pyvma._errors import OutOfDeviceMemoryError, VmaError
from pyvma._native import Allocation, Allocator, Device
from pyvma._options import DefragmentationAlgorithm
from pyvma._text import format_bytes
from pyvma._workload import Allocate, Free, WorkloadError

_REPORT_VERSION = 1


@dataclass(slots=True)
class _Tally:
    """Things that come and go, each with a size."""

    added: int = 0
    count: int = 0
    size: int = 0
    peak_count: int = 0
    peak_size: int = 0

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


class Replayer:
    """Leaving the `with` frees what the workload left, which is no leak."""

    def __init__(self, device: Device, block_size: int | None) -> None:
        self._device = device
        self._live: dict[int, Allocation] = {}
        self._allocations, self._blocks = _Tally(), _Tally()
        self._heaps = [_Tally() for _ in device.heaps]
        self._heap_of_type = [self._heaps[entry.heap] for entry in device.memory_types]
        self._allocator = Allocator(
            device,
            preferred_block_size=block_size,
            on_allocate=self._block_added,
            on_free=self._block_removed,
        )

    def _block_added(self, memory_type: int, _memory: int, size: int) -> None:
        self._blocks.add(size)
        self._heap_of_type[memory_type].add(size)

    def _block_removed(self, memory_type: int, _memory: int, size: int) -> None:
        self._blocks.remove(size)
        self._heap_of_type[memory_type].remove(size)

    def apply(self, operation: Allocate | Free) -> None:
        """Run one operation. A refusal is a WorkloadError that names the line."""
        if isinstance(operation, Free):
            allocation = self._live.pop(operation.id)
            self._allocations.remove(allocation.size)
            allocation.free()
            return
        try:
            self._live[operation.id] = self._allocator.allocate(
                operation.size,
                operation.alignment,
                kind=operation.kind,
                memory_usage=MemoryUsage.UNKNOWN,
                preferred=MemoryProperty.DEVICE_LOCAL,
                name=str(operation.id),
            )
        except OutOfDeviceMemoryError as error:
            raise WorkloadError(
                f"line {operation.line}: out of device memory for {format_bytes(operation.size)} "
                f"with {format_bytes(self._allocations.size)} live; --simulate with no value "
                f"has room for 1 PiB ({error})"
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
        }

    def defragment(self, algorithm: DefragmentationAlgorithm) -> dict[str, Any]:
        """Accept every move. The allocations hold no data, so there is nothing to copy."""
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
        return self._allocator.dump()

    def _amounts(self) -> dict[str, int]:
        live, blocks = self._allocations, self._blocks
        return asdict(_Amounts(live.count, live.size, blocks.count, blocks.size))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, value: object, traceback: object, /) -> None:
        for allocation in self._live.values():
            allocation.free()
        self._allocator.close()
