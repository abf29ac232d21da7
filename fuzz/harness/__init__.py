"""What the Python fuzzers share: the command line, mutations, and the rationing of slow checks.

Only readers are instrumented, and every input goes through its reader. What follows a reader
(drawing, replaying, simulating) takes many times as long, so `Ration` picks its inputs.
"""

import gc
import json
import random
import re
import sys
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from pathlib import Path
from types import FunctionType
from typing import Any

import atheris  # type: ignore[import-untyped]

FIXTURES = Path(__file__).resolve().parents[2] / "tests" / "fixtures"
# Control codes, line breaks, changes of direction and lone surrogates.
UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

_ENCODINGS = ["utf-8"] * 12 + ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
_NUMBERS = [0, 0, 1, 2, 255, 2**32, 2**53 + 1, 2**63, 2**64 - 1]
_TEXTS = ["", "FREE", "0", "7 - x", "</script><!--", "\0\x1b[2J\x9b", "\ud800\uffff", "\u754c" * 99]
_MISFITS = [None, True, -1, 2**64, 1.5, float("nan"), [], {}, [[]], [{}], {"0": {}}, "x", 3]

rng = random.Random()


class Ration:
    """Admits the first input of each shape, and one in `period` of the rest.

    A saved finding is the first input of its run, so it is always admitted.
    """

    def __init__(self, period: int) -> None:
        self._period, self._count = period, 0
        self._seen: set[Hashable] = set()

    def admits(self, shape: Hashable) -> bool:
        self._count += 1
        is_new = shape not in self._seen
        self._seen.add(shape)
        return is_new or self._count % self._period == 0


def instrument(*prefixes: str) -> None:
    """Report the branches of the decoder, and of each function whose full name has such a prefix.

    `instrument_imports` takes whole packages, so it slows the wording of errors and the checks too.
    """
    prefixes += ("pyvma._decoding.decode", "pyvma._decoding._unmarked_utf16")
    for item in gc.get_objects():
        if isinstance(item, FunctionType):
            name = f"{item.__module__}.{item.__qualname__}"
            if name.startswith(prefixes):
                item.__code__ = atheris.patch_code(item.__code__, trace_dataflow=False)


def encoded(text: str) -> bytes:
    """Text as some editor saves it."""
    return text.encode(rng.choice(_ENCODINGS), "replace")


@lru_cache(maxsize=4096)
def _parsed(data: bytes) -> Any:
    try:
        return json.loads(data)
    except (ValueError, RecursionError):
        return None


def mutated_json(data: bytes, seeds: Sequence[Any], keys: Sequence[str]) -> bytes:
    """The document, or a seed if it is none, with a few changes that mostly keep it readable."""
    document = _parsed(data) or rng.choice(seeds)
    for _ in range(rng.choice([1, 1, 2, 3])):
        document = _edited(document, rng.choice(seeds), keys)
    return encoded(json.dumps(document, ensure_ascii=rng.random() < 0.7))


def _edited(value: Any, donor: Any, keys: Sequence[str], depth: int = 0) -> Any:
    """A changed value that shares all it can with the old one. `donor` has parts to graft in."""
    roll = rng.random()
    if not (isinstance(value, dict | list) and value) or depth > 40:
        if roll < 0.1 or not isinstance(value, int | str):
            return rng.choice(_MISFITS)
        if isinstance(value, int):
            return rng.choice([*_NUMBERS, value // 2, value + 1])
        return rng.choice(_TEXTS) + rng.choice(["", value])
    copy: Any = value.copy()
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    part = rng.choice(donor) if isinstance(donor, list) and donor else None
    if isinstance(donor, dict) and donor:
        part = donor.get(key) or rng.choice(list(donor.values()))
    if roll < 0.12:
        del copy[key]
    elif roll < 0.14:
        copy[key] = rng.choice(_MISFITS)
    elif roll < 0.17 and isinstance(value, list):
        copy.append(rng.choice([value[key], part]))
    elif roll < 0.17:
        copy[rng.choice(keys)] = value[key]
    elif roll < 0.2 and isinstance(value, dict) and isinstance(donor, dict) and donor:
        copy.update([rng.choice(list(donor.items()))])
    else:
        copy[key] = _edited(value[key], part, keys, depth + 1)
    return copy


def fuzz(
    check: Callable[[bytes], None],
    mutate: Callable[[bytes], bytes],
    max_length: int,
    seeds: Sequence[Path] = (),
) -> None:
    """Fuzz for the seconds on the command line. One input in five has its bytes mutated instead."""
    if len(sys.argv) < 2 or not sys.argv[1].isdecimal():
        raise SystemExit(f"usage: python {sys.argv[0]} SECONDS [libFuzzer options]")

    def mutator(data: bytes, max_size: int, seed: int) -> bytes:
        return bytes(atheris.Mutate(data, max_size)) if seed % 5 == 0 else mutate(data)[:max_size]

    options = [
        f"-max_total_time={sys.argv[1]}",
        f"-max_len={max_length}",
        "-len_control=0",
        "-entropic_scale_per_exec_time=1",
        "-timeout=20",
        "-print_final_stats=1",
        *([f"-seed_inputs={','.join(map(str, seeds))}"] if seeds else []),
    ]
    atheris.Setup([sys.argv[0], *options, *sys.argv[2:]], check, custom_mutator=mutator)
    atheris.Fuzz()
