"""The allocator's machine compacts and resizes with work held back, and catches broken moves."""

from collections import Counter
from contextlib import suppress

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import initialize, rule

import pyvma
from pyvma.testing import AllocatorMachine, ExtremeAllocatorMachine, _model, requests
from pyvma.testing._allocator_machine import Batch
from pyvma.testing._compaction import Budget, Claim, Period, for_device
from pyvma.testing._resizing import Step
from rig.machines import missed, only, run, tables, tight
from rig.scenarios import KIB, MIB, STORAGE, gpu, pattern, place

RESIZES = ["resizes in place", "resizes that move"]
RESIDENCY = ["spills", "restores"]
SIZES = st.integers(4 * KIB, 24 * KIB)
HELD = {"latencies": st.sampled_from([2, 1, 3])}
# Small blocks, so that a few requests leave some to empty.
SPARSE = {
    "allocator_settings": st.just({"preferred_block_size": 128 * KIB, "frames_in_use": 2}),
    "pool_settings": st.just({"block_size": 64 * KIB}),
    "requests": requests(max_size=32 * KIB),
}
DISCRETE = {"extensions": ["VK_EXT_memory_budget"], "device_type": "discrete"}
CARD = st.just(
    gpu([2 * MIB] * 2, [(0, 1), (1, 6), (1, 10)], buffer_image_granularity=1024, **DISCRETE)
)
# The host can map its video memory, which is not coherent.
OPEN_CARD = st.just(gpu([2 * MIB] * 2, [(0, 11), (1, 6)], **DISCRETE))


class Renderer(AllocatorMachine):
    """It begins with a scene of its own, since short runs seldom draw enough to move."""

    options, use, in_open_batch = st.just({}), None, None

    @initialize(data=st.data())
    def start(self, data):
        scene = [
            for_device(form, {**data.draw(self.options), "size": data.draw(SIZES)})
            for form in ("buffer", "image", "buffer")
        ]
        in_default_pools, in_a_pool = (Batch(scene, 4, pool, 0, 0) for pool in (2, 0))
        drawn = [data.draw(one) for one in (self.profiles, self.allocator_settings)]
        pool, latency = data.draw(self.pool_settings), data.draw(self.latencies)
        super().start(*drawn, 0, pool, in_default_pools, latency)
        AllocatorMachine.resize(self, slice(0, 2, 1), [Step(1, -1), Step(3, 0)])
        AllocatorMachine.change_claims(self, slice(-1, 1, 1), Claim(False, 1, False), None)
        low = Period(Budget(0.25), 6, None, self.use, self.in_open_batch, None)
        high = low._replace(budget=Budget(None), frames=2)
        self.compact(in_a_pool, True, slice(0, None, 2), [low, high])


def test_every_real_table_compacts_and_resizes_among_all_the_rules(shared_data):
    total = Counter()
    for name, table in tables(shared_data).items():
        states = ["compact moves", *RESIZES, *RESIDENCY * (table["device_type"] == "discrete")]
        on_it = {"profiles": st.just(table), "salt": name, **HELD}
        total += run(Renderer, 3, states, 6, **on_it, **SPARSE)
    states = ["rests", "callables", "callables that raise", "images moved by compact"]
    assert missed(total, [*states, "moves beside what is pinned"]) == []


class ExtremeRenderer(Renderer, ExtremeAllocatorMachine):
    options = ExtremeAllocatorMachine.requests


def test_moves_agree_with_the_model_under_every_key_option_and_flag():
    run(ExtremeRenderer, 30, ["compact moves", "images moved by compact", *RESIZES], **HELD)


@pytest.mark.parametrize(
    ("rules", "states"),
    [
        (["compact"], ["compact moves", *RESIDENCY, "failures in compact"]),
        (
            ["resize"],
            ["resizes that grow in place", "resizes out of memory", "failures in a resize"],
        ),
        (["resize", "change_claims"], ["resizes refused", "resizes before a copy has run"]),
        (["resize", "defragment", "free"], ["defragmentations beside a move"]),
    ],
)
def test_moves_agree_with_the_model_in_full_heaps_under_the_debug_options(rules, states):
    attributes = {"profiles": CARD, "allocator_settings": tight([16], heaps=2), **HELD}
    run(AllocatorMachine, 6, states, **attributes, **only(*rules))


@pytest.mark.parametrize("use", ["write", "map", "batch", "resize", "free", "retire"])
def test_what_follows_a_move_sees_it_as_done(use):
    states = [f"{use} before a copy has run", "moves beside an open batch"]
    attributes = {"profiles": OPEN_CARD | CARD, **HELD, **SPARSE}
    run(Renderer, 3, states, 3, use=use, in_open_batch=slice(0, 1, 1), **attributes)


@pytest.mark.compares_copies
def test_moves_are_valid_on_the_real_driver(shared_device):
    attributes = {"profiles": st.just("discrete"), "emulate": shared_device, **SPARSE}
    states = ["compact moves", *RESIZES, *RESIDENCY]
    run(AllocatorMachine, 4, states, 4, **attributes, **only("compact", "resize"))


class Meshes(AllocatorMachine):
    """It knows nothing of held copies or old places, as a subclass written before them does not."""

    def __init__(self):
        super().__init__()
        self.meshes, self.pool = {}, None

    def own_allocations(self):
        return self.meshes

    @rule()
    def load(self):
        with suppress(pyvma.OutOfDeviceMemoryError):
            self.pool = self.pool or self.allocator.create_pool(0, block_size=16 * KIB)
            for seed in range(4):
                mesh = self.allocator.create_buffer(4 * KIB, STORAGE, pool=self.pool)
                with self.allocator.create_buffer(12 * KIB, STORAGE, pool=self.pool):
                    pass
                self.meshes[mesh] = data = pattern(seed, mesh.size)
                self.allocator.device.simulator.write_device(*place(mesh.allocation), data)
        for mesh in list(self.meshes)[::2]:
            del self.meshes[mesh]
            mesh.destroy()

    def teardown(self):
        for mesh, data in self.meshes.items():
            found = self.allocator.device.simulator.read_device(*place(mesh.allocation), mesh.size)
            assert found == data
            self.counts["meshes that have moved"] += mesh.generation
            mesh.destroy()
        if self.pool:
            self.pool.close()
        super().teardown()


def test_a_subclass_finds_its_own_resources_copied_and_their_old_places_free():
    rules = only("compact", "defragment", "free")
    run(Meshes, 8, ["moves of a subclass's resources"], profiles=CARD, **HELD, **rules)


def test_nothing_moves_for_a_subclass_that_has_switched_defragmentation_off():
    reached = run(Meshes, 8, ["rests"], profiles=CARD, **only("compact"))
    assert reached["meshes that have moved"] == 0


def freeing_early(allocator, moved):
    """The old place goes as soon as the copy has run, though frames in flight still use it."""
    simulator = allocator.device.simulator
    simulator.latency, latency = 0, simulator.latency
    allocator.frame_index += 0
    allocator.collect(everything=bool(moved))
    simulator.latency = latency


def waiting(allocator, moved):
    allocator.trim()


def losing_bytes(allocator, moved):
    simulator = allocator.device.simulator
    simulator.latency, latency = 0, simulator.latency
    for resource in moved:
        simulator.write_device(*place(resource.allocation), b"?")
    simulator.latency = latency


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (freeing_early, "allocation_count|before it is due|does not have|has run 1 time|overlaps"),
        (waiting, "has waited for the GPU"),
        (losing_bytes, "bytes of .* have changed|other bytes|overtook its move"),
    ],
)
def test_the_machine_catches_a_broken_compact(monkeypatch, fault, message):
    class Broken:
        def __init__(self, *arguments, **settings):
            vars(self)["allocator"] = pyvma.Allocator(*arguments, **settings)

        def __getattr__(self, name):
            return getattr(self.allocator, name)

        def __setattr__(self, name, value):
            setattr(self.allocator, name, value)

        def compact(self, **options):
            fault(self.allocator, moved := self.allocator.compact(**options))
            return moved

    monkeypatch.setattr(_model, "Allocator", Broken)
    with pytest.raises(AssertionError, match=message):
        run(AllocatorMachine, 5, ["no such state"], profiles=CARD, **HELD, **only("compact"))
