"""What `pyvma diff` finds between two dumps, as plain data that is also its JSON output."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import asdict
from typing import Any, TypeVar

from pyvma.dump._blocks import NOTHING
from pyvma.dump._model import Allocation, Contents, Statistics
from pyvma.dump._report import REPORT_VERSION

Key = TypeVar("Key", bound=Hashable)


def build_changes(before: Contents, after: Contents) -> dict[str, Any]:
    """Compare two dumps. Groups that did not change are left out; most growth comes first."""
    old, new = ({heap.index: heap.statistics for heap in dump.heaps} for dump in (before, after))
    kinds = names = None
    if before.is_detailed and after.is_detailed:
        by_kind = _changed_groups(before, after, lambda item: item.kind)
        by_name = _changed_groups(before, after, lambda item: (item.name, item.kind))
        kinds = [{"kind": kind, **change} for kind, change in by_kind]
        names = [{"name": name, "kind": kind, **change} for (name, kind), change in by_name]
    return {
        "version": REPORT_VERSION,
        "total": _compare(before.statistics, after.statistics),
        "heaps": [
            {"index": index, **_compare(old.get(index, NOTHING), new.get(index, NOTHING))}
            for index in sorted(old.keys() | new.keys())
        ],
        "kinds": kinds,
        "names": names,
    }


def _compare(before: Statistics, after: Statistics) -> dict[str, dict[str, int]]:
    return _sides(asdict(before), asdict(after))


def _sides(before: dict[str, int], after: dict[str, int]) -> dict[str, dict[str, int]]:
    change = {key: after[key] - before[key] for key in before}
    return {"before": before, "after": after, "change": change}


def _changed_groups(
    before: Contents, after: Contents, key: Callable[[Allocation], Key]
) -> list[tuple[Key, dict[str, dict[str, int]]]]:
    # For each group: its count and bytes before, then its count and bytes after.
    tallies: defaultdict[Key, list[int]] = defaultdict(lambda: [0, 0, 0, 0])
    for column, dump in ((0, before), (2, after)):
        for allocation in dump.allocations():
            tally = tallies[key(allocation)]
            tally[column] += 1
            tally[column + 1] += allocation.size
    changed = [(group, tally) for group, tally in tallies.items() if tally[:2] != tally[2:]]
    changed.sort(key=lambda item: (item[1][1] - item[1][3], item[1][0] - item[1][2]))
    return [(group, _sides(_amount(*tally[:2]), _amount(*tally[2:]))) for group, tally in changed]


def _amount(count: int, size: int) -> dict[str, int]:
    return {"allocation_count": count, "allocation_bytes": size}
