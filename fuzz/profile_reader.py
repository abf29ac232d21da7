"""Fuzzes the readers of what serves as a profile: reports, `vulkaninfo`'s output and dumps.

Any exception but a `ValueError` of the readers' own is a finding. So are an error that is not
printable, and a GPU that the simulator accepts but shows with other heaps or types.
"""

import json

from harness import FIXTURES, UNSAFE, Ration, encoded, fuzz, instrument, mutated_json, rng

from pyvma import Device
from pyvma._decoding import decode
from pyvma._profiles import describe

REPORTS = sorted((FIXTURES / "profiles").iterdir())
SEEDS = [*REPORTS, *sorted((FIXTURES.parents[1] / "fuzz/seeds/dump_reader").iterdir())]
DOCUMENTS = [json.loads(path.read_bytes()) for path in SEEDS if path.suffix == ".json"]
LINES = (FIXTURES / "profiles/vulkaninfo.txt").read_text(encoding="utf-8").split("\n")
KEYS = ["memoryHeaps", "memoryTypeCount", "apiVersion", "deviceType", "name", "Flags", "Heap 1"]
VALUES = ["", "0", "-1", "0x", "1.99", "9" * 30, str(2**64 - 1), "\u0663", "\x1b[2J", "(", "true"]
SIMULATIONS = Ration(16)


def mutate(data: bytes) -> bytes:
    if b"{" in data[:8]:
        return mutated_json(data, DOCUMENTS, KEYS)
    lines = data.decode("utf-8", "replace").split("\n") if b"memory" in data else LINES.copy()
    at, roll = rng.randrange(len(lines)), rng.random()
    if roll < 0.3:
        del lines[at : at + rng.choice([1, 1, 4, 30])]
    elif roll < 0.5:
        start = rng.randrange(len(LINES))
        lines[at:at] = LINES[start : start + rng.choice([1, 4, 30])]
    else:
        lines[at] = f"{lines[at].partition('=')[0]}= {rng.choice(VALUES)}"
    return encoded("\n".join(lines))


def check(data: bytes) -> None:
    try:
        found = describe(decode(data).text)
        for gpu in () if isinstance(found, str) else found:
            profile = gpu.profile()
            if SIMULATIONS.admits((gpu.source, len(gpu.heaps), len(gpu.types), len(profile))):
                with Device.simulated(profile) as device:
                    assert [heap.size for heap in device.heaps] == [h["size"] for h in gpu.heaps]
                    assert [t.heap for t in device.memory_types] == [t["heap"] for t in gpu.types]
    except ValueError as error:
        assert not isinstance(error, UnicodeError) and "int()" not in str(error)
        assert len(str(error)) < 1000 and not UNSAFE.search(str(error))


if __name__ == "__main__":
    instrument("pyvma._profiles")
    fuzz(check, mutate, 16384, SEEDS)
