"""The allocator's machine reaches the caller's own commands, batches given up, and failed calls."""

import pytest
from hypothesis import strategies as st

from pyvma import AllocationFlags as Flags
from pyvma.testing import AllocatorMachine, requests
from rig.machines import gpu, only, run, tight
from rig.scenarios import KIB

READ_BY_THE_HOST = requests().map(lambda request: {**request, "flags": Flags.HOST_ACCESS_RANDOM})


def run_rule(rule, states, examples=8, **attributes):
    """Runs it with allocations alone between, so that a short run spends its steps on it."""
    attributes = {"profiles": st.just(gpu(1024)), "allocator_settings": tight([16])} | attributes
    run(AllocatorMachine, examples, states, **only(rule), **attributes)


@pytest.mark.parametrize(
    ("rule", "states"),
    [
        ("record_in_a_batch", ["direct access after own commands", "writes among own commands"]),
        ("transfer_in_a_batch", ["batches", "frames with held work"]),
        ("give_up_batches", ["batches given up"]),
        ("fail_in_the_driver", ["failures in a free", "failures in a write"]),
    ],
)
def test_a_rule_agrees_with_the_model_under_the_debug_options(rule, states):
    run_rule(rule, states, requests=requests() | READ_BY_THE_HOST)


def test_a_batch_with_own_commands_runs_out_of_staging_and_stays_whole():
    large = st.just({"size": 60 * KIB, "memory_type_bits": 1})
    run_rule("record_in_a_batch", ["out of staging halfway", "own commands"], requests=large)
