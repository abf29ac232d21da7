"""Seeded runs of the kit's state machines, and a GPU and settings that make them meet trouble."""

import json
import os
import random
from collections import Counter

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import run_state_machine_as_test

from pyvma.testing import AllocatorMachine
from rig.scenarios import KIB, MIB

SCALE = int(os.environ.get("PYVMA_TEST_SCALE", "1"))


def run(machine, examples, reach, steps=6, salt="", **attributes):
    """Runs a machine with some attributes replaced, and returns what all its runs have met.

    It goes on with further seeds until it has met every state in `reach`, or fails.
    """
    reached = Counter()

    def teardown(self):
        reached.update(self.counts)
        machine.teardown(self)

    subject = type(machine.__name__, (machine,), {**attributes, "teardown": teardown})
    options = settings(
        max_examples=examples * SCALE,
        stateful_step_count=steps if SCALE == 1 else 30,
        deadline=None,
        # Shrinking can take minutes, which only a long run has.
        phases=[Phase.generate, *[Phase.shrink] * (SCALE > 10)],
        suppress_health_check=list(HealthCheck),
    )
    test = os.environ["PYTEST_CURRENT_TEST"]
    for attempt in range(40):
        number = f"{test} {salt} {attempt}" if SCALE == 1 else os.urandom(8)
        run_state_machine_as_test(
            seed(random.Random(number).getrandbits(64))(subject), settings=options
        )
        if not missed(reached, reach):
            break
    print("reached", dict(reached))
    assert missed(reached, reach) == []
    return reached


def only(*rules):
    """Attributes that leave the allocator's machine these rules and `allocate`, for short runs."""
    members = vars(AllocatorMachine).items()
    return {
        name: None
        for name, one in members
        if hasattr(one, "hypothesis_stateful_rule") and name not in (*rules, "allocate")
    }


def tables(shared_data):
    """The memory tables of real GPUs by name, each with a budget that a test can set."""
    paths = sorted((shared_data / "devices").glob("*.json"))
    assert len(paths) >= 22
    budgets = {"extensions": ["VK_EXT_memory_budget"]}
    return {path.stem: json.loads(path.read_text(encoding="utf-8")) | budgets for path in paths}


def missed(reached, states):
    return [state for state in states if not reached[state]]


def gpu(granularity):
    """One small heap with device-only, coherent and non-coherent memory."""
    return {
        "heaps": [{"size": 2 * MIB, "flags": 1}],
        "types": [{"heap": 0, "flags": flags} for flags in (1, 7, 11)],
        "buffer_image_granularity": granularity,
    }


def tight(margins=(0, 16), heaps=1):
    """Allocator settings under which heaps fill up. Margins are guarded, and memory is filled."""
    return st.sampled_from(
        [
            {
                "preferred_block_size": 256 * KIB,
                "heap_size_limits": dict.fromkeys(range(heaps), limit),
                "keep_empty_blocks": keep,
                "frames_in_use": keep,
                "debug_margin": margin,
                "detect_corruption": margin > 0,
                "debug_fill": margin > 0,
            }
            for limit in (MIB, 2 * MIB)
            for keep in (0, 1)
            for margin in margins
        ]
    )
