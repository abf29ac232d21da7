"""The kit's state machines on every algorithm and kind of GPU, and a failure at each driver call.

Runs are seeded. PYVMA_TEST_SCALE=20 makes twenty times as many, longer and with new seeds.
"""

import inspect
import mmap
import os
import re
from collections import Counter
from contextlib import ExitStack

import pytest
from hypothesis import strategies as st

import pyvma
from pyvma import AllocationFlags as Flags
from pyvma import BufferUsage, ImageUsage
from pyvma._options import AllocationOptions
from pyvma.testing import (
    AllocatorMachine,
    ExtremeAllocatorMachine,
    VirtualBlockMachine,
    _model,
    _placement,
    check_invariants,
    fail_each_call,
    pool_settings,
    profiles,
    requests,
)
from pyvma.testing._commands import recording
from rig.machines import SCALE, gpu, missed, only, run, tables, tight
from rig.scenarios import KIB, MIB

ALGORITHMS = ["tlsf", "linear", "buddy"]
MOVES = ["direct moves", "recorded moves", "pass moves"]
# One lasting allocation at the front of a ring stops all eviction, so most must be of this kind.
CACHED = requests().map(
    lambda request: {**request, "flags": Flags.CAN_BECOME_LOST | Flags.CAN_MAKE_OTHER_LOST}
)


def aimed(rule, requests, **pool):
    """A machine's attributes: one rule beside allocating and freeing, and small TLSF pools."""
    pools = st.just({"algorithm": "tlsf", "block_size": 128 * KIB, **pool})
    return {**only(rule, "free"), "requests": requests, "pool_settings": pools}


AIMS = [
    (["direct moves", "recorded moves"], aimed("defragment", requests(max_size=32 * KIB))),
    (["pass moves"], aimed("defragment_in_passes", requests(max_size=32 * KIB))),
    (["evictions", "out of memory"], aimed("allocate", CACHED, max_blocks=1)),
]


def check_pools(algorithm, margin, eviction, examples, **attributes):
    reached = run(
        AllocatorMachine,
        examples,
        ["allocations", "out of memory", *["evictions"] * eviction],
        allocator_settings=tight([margin]),
        pool_settings=pool_settings(algorithm=algorithm).map(
            # Short runs need pools that fill up soon.
            lambda drawn: (
                drawn if SCALE > 1 else {**drawn, "max_blocks": min(drawn["max_blocks"] or 1, 2)}
            )
        ),
        requests=(CACHED | requests(eviction=True)) if eviction else requests(),
        **attributes,
    )
    assert (reached["evictions"] > 0) == eviction


@pytest.mark.parametrize("granularity", [1, 1024, 65536])
@pytest.mark.parametrize("eviction", [False, True], ids=["keeping", "evicting"])
@pytest.mark.parametrize("margin", [0, 16])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_pools_agree_with_the_model(algorithm, margin, eviction, granularity):
    check_pools(algorithm, margin, eviction, 4, profiles=st.just(gpu(granularity)))


@pytest.mark.compares_copies
@pytest.mark.parametrize("eviction", [False, True], ids=["keeping", "evicting"])
@pytest.mark.parametrize("margin", [0, 16])
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_pools_agree_with_the_model_on_the_real_driver(real_driver, algorithm, margin, eviction):
    check_pools(
        algorithm,
        margin,
        eviction,
        4,
        profiles=st.none(),
        open_device=lambda self, profile: pyvma.Device.open(validation=True),
    )


@pytest.mark.parametrize("profile", ["discrete", "mobile"])
def test_every_level_of_defragmentation_keeps_every_byte(profile):
    run(
        AllocatorMachine,
        10,
        [*MOVES, "refused moves", "pinned while defragmenting", "views", "batches"],
        steps=12,
        profiles=st.just(profile),
        pool_settings=pool_settings(algorithm="tlsf"),
        requests=requests(max_size=32 * KIB, eviction=True),
    )


@pytest.mark.compares_copies
def test_every_level_of_defragmentation_is_valid_on_the_real_driver(real_driver):
    run(
        AllocatorMachine,
        8,
        MOVES,
        steps=12,
        profiles=st.none(),
        open_device=lambda self, profile: pyvma.Device.open(validation=True),
        pool_settings=pool_settings(algorithm="tlsf"),
        requests=requests(max_size=32 * KIB),
    )


def test_the_memory_tables_of_real_gpus_agree_with_the_model(shared_data):
    real, total = tables(shared_data), Counter()
    for name, table in real.items():
        # Hypothesis starts with the simplest example, so fewer than three would test little.
        attributes = {"profiles": st.just(table), "salt": name}
        total += run(ExtremeAllocatorMachine, 3, ["allocations"], steps=4, **attributes)
    # Runs as short as those meet these states only by chance, so each has runs that aim at it.
    any_table = st.sampled_from(list(real.values()))
    for states, aim in AIMS:
        total += run(ExtremeAllocatorMachine, 5, states, profiles=any_table, **aim)
    assert missed(total, [*MOVES, "evictions", "out of memory"]) == []


@pytest.mark.skipif(os.name != "posix", reason="it exports file descriptors")
def test_images_that_move_in_exported_memory_agree_with_the_model():
    class Images(AllocatorMachine):
        def allocate(self, batch):
            images = [("image", request) for _, request in batch.requests]
            super().allocate(batch._replace(requests=images, pool=0))

    aim = aimed("defragment", requests(max_size=32 * KIB), export=1)
    run(Images, 5, ["direct moves"], profiles=st.just(FULL_GPU), **aim)


def test_generated_gpus_agree_with_the_model():
    run(AllocatorMachine, 5, ["out of memory"], profiles=profiles(), allocator_settings=tight())


def profile_keys(profile):
    """The keys that may stand where `profile` has the unknown key "?", as its error lists them."""
    with pytest.raises(ValueError, match="unknown field") as caught:
        pyvma.Device.simulated({"heaps": [{"size": 1}], "types": [], **profile})
    return re.findall(r"`(\w+)`", str(caught.value))


def all_that_can_be_drawn():
    """Read from the product, so that what it gains is missed until the machine draws it."""
    places = {
        "profile": profile_keys({"?": 0}),
        **{key: profile_keys({key: [{"?": 0}]}) for key in ("heaps", "types", "queue_families")},
        "Allocator": inspect.signature(pyvma.Allocator).parameters.keys() - {"device"},
        "pool": inspect.signature(pyvma.Allocator.create_pool).parameters.keys()
        - {"self", "memory_type"},
        # The simulator has Win32 handles only on Windows.
        "request": AllocationOptions.__annotations__.keys() - {"import_win32_handle"},
        "flag": [flag.name for flag in Flags],
        "usage": [usage.name for usage in pyvma.MemoryUsage],
        "property": [flag.name for flag in pyvma.MemoryProperty],
    }
    assert all(len(names) >= 2 for names in places.values())
    everything = {f"{place} {name}" for place, names in places.items() for name in names}
    if os.name != "posix":
        everything -= {"request export", "request import_fd", "pool export"}
    return sorted(everything)


def test_every_key_option_and_flag_together_agrees_with_the_model(monkeypatch):
    def note(counts, place, keywords):
        counts.update(f"{place} {key}" for key, value in keywords.items() if value is not None)

    def open_device(self, profile):
        def allocator(device, **keywords):
            note(self.counts, "Allocator", keywords)
            return pyvma.Allocator(device, **keywords)

        monkeypatch.setattr(_model, "Allocator", allocator)
        note(self.counts, "profile", profile)
        for key in ("heaps", "types", "queue_families"):
            for entry in profile.get(key, []):
                note(self.counts, key, entry)
        for entry in profile["types"]:
            self.counts.update(
                f"property {one.name}" for one in pyvma.MemoryProperty(entry["flags"])
            )
        return pyvma.Device.simulated(profile)

    def create(model, form, request, original=_placement._create):
        note(model.counts, "request", request)
        model.counts.update(f"flag {flag.name}" for flag in Flags(request["flags"]))
        model.counts[f"usage {request.get('memory_usage', pyvma.MemoryUsage.AUTO).name}"] += 1
        return original(model, form, request)

    def create_pool(model, memory_type, keywords, original=_placement.create_pool):
        note(model.counts, "pool", keywords)
        original(model, memory_type, keywords)

    monkeypatch.setattr(_placement, "_create", create)
    monkeypatch.setattr(_placement, "create_pool", create_pool)
    states = ["evictions", "out of memory", "no memory type", "dedicated although losable"]
    states += ["retirements", "resizes in place", "resizes that move"]
    states += [name for name in all_that_can_be_drawn() if name != "flag UPPER_ADDRESS"]
    run(ExtremeAllocatorMachine, 40, states, open_device=open_device)
    # Among so many rules and pools these are met only by chance.
    stack = st.just({"algorithm": "linear", "block_size": 128 * KIB, "max_blocks": 1})
    run(ExtremeAllocatorMachine, 10, ["flag UPPER_ADDRESS"], pool_settings=stack)
    for rule, moves in [("defragment", MOVES[:2]), ("defragment_in_passes", MOVES[2:])]:
        run(ExtremeAllocatorMachine, 10, moves, **only(rule, "free"))


@pytest.mark.parametrize("margin", [0, 16])
@pytest.mark.parametrize(
    ("algorithm", "states"),
    [("tlsf", ["pass moves", "refused moves"]), ("linear", ["wrapped"]), ("buddy", [])],
)
def test_virtual_blocks_agree_with_the_model(algorithm, states, margin):
    blocks = VirtualBlockMachine.block_settings.map(
        lambda drawn: {**drawn, "algorithm": algorithm, "debug_margin": margin}
    )
    run(VirtualBlockMachine, 8, ["out of memory", *states], steps=20, block_settings=blocks)


DEVICE_ONLY, COHERENT, NON_COHERENT = range(3)
FULL_GPU = {
    **gpu(1024),
    "heaps": [{"size": 64 * MIB, "flags": 1}],
    "extensions": [
        "VK_EXT_memory_budget",
        "VK_EXT_memory_priority",
        "VK_KHR_buffer_device_address",
        "VK_KHR_external_memory_fd",
        "VK_EXT_external_memory_host",
    ],
}


class Scenario:
    """Uses every feature. After a failed call it checks that nothing was lost, and tries again."""

    def __init__(self, allocator, result, errors, survived):
        self.allocator, self.simulator = allocator, allocator.device.simulator
        self.result, self.errors, self.survived = result, errors, survived
        self.held, self.contents, self.resources = [], {}, []

    def step(self, call, *arguments, **options):
        failures = self.simulator.injected_failures
        try:
            outcome = call(*arguments, **options)
        except pyvma.VmaError as error:
            if self.simulator.injected_failures == failures:
                raise
            if self.result == -2:
                assert type(error) is pyvma.OutOfDeviceMemoryError
            else:
                assert (type(error), error.result) == (pyvma.VulkanError, self.result)
            self.errors[str(error).partition(" failed")[0].split()[-1]] += 1
        else:
            if self.simulator.injected_failures > failures:
                self.survived[call.__name__] += 1
            return outcome
        self.check()
        return call(*arguments, **options)

    def check(self):
        allocator, simulator = self.allocator, self.simulator
        check_invariants(allocator, self.held)
        allocator.validate()
        statistics = allocator.statistics()
        assert statistics.block_count == simulator.memory_objects
        assert statistics.block_bytes == allocator.budgets()[0].block_bytes
        assert statistics.allocation_bytes == allocator.budgets()[0].allocation_bytes
        live = Counter(kind for kind, allocation in self.resources if not allocation.is_freed)
        assert (simulator.buffers, simulator.images) == (live[pyvma.Buffer], live[pyvma.Image])
        for allocation, data in self.contents.items():
            if not allocation.is_freed and not allocation.is_lost:
                found = simulator.read_device(allocation.memory, allocation.offset, len(data))
                assert found == data

    def make(self, call, *arguments, **options):
        """Creates something, and gives it contents as the GPU would."""
        made = self.step(call, *arguments, **options)
        for item in made if isinstance(made, list) else [made]:
            allocation = getattr(item, "allocation", item)
            if allocation is not item:
                self.resources.append((type(item), allocation))
            if allocation not in self.held:
                self.held.append(allocation)
                self.fill(allocation)
        return made

    def fill(self, allocation):
        data = bytes((len(self.held) + index) % 251 for index in range(251)) * 40
        self.contents[allocation] = data = data[: allocation.size]
        self.simulator.write_device(allocation.memory, allocation.offset, data)

    def buffer(self, size=1024, **options):
        return self.make(self.allocator.create_buffer, size, BufferUsage.STORAGE_BUFFER, **options)

    def transfers(self):
        for memory_type in (DEVICE_ONLY, COHERENT, NON_COHERENT):
            buffer = self.buffer(memory_type_bits=1 << memory_type)
            # A write that fails may have reached its own bytes, but no others.
            del self.contents[buffer.allocation]
            self.step(buffer.write, b"written" * 100)
            self.contents[buffer.allocation] = b"written" * 100
            assert self.step(buffer.read, 7, 7) == b"written"
        bare = self.make(self.allocator.allocate, 1000, memory_type_bits=1 << DEVICE_ONLY)
        assert self.step(bare.read) == self.contents[bare]

    def mappings(self):
        allocator, access = self.allocator, Flags.HOST_ACCESS_RANDOM
        buffer = self.buffer(flags=access, memory_type_bits=1 << NON_COHERENT)
        with ExitStack() as stack:
            view = self.step(lambda: stack.enter_context(buffer.map()))
            self.step(allocator.invalidate, [buffer])
            assert view == self.contents[buffer.allocation]
            view[:] = bytes(1024)
            self.step(buffer.flush)
            self.contents[buffer.allocation] = bytes(1024)
        persistent = self.buffer(flags=access | Flags.MAPPED)
        self.step(allocator.suspend_mappings)
        self.step(allocator.resume_mappings)
        assert persistent.allocation.mapped_address

    def special_memory(self):
        allocator = self.allocator
        self.buffer(flags=Flags.DEDICATED_MEMORY | Flags.WITHIN_BUDGET, priority=1.0)
        self.make(allocator.allocate_pages, 3, 6000, memory_type_bits=1 << COHERENT)
        addressed = self.make(allocator.create_buffer, 256, BufferUsage.SHADER_DEVICE_ADDRESS)
        assert addressed.device_address
        shared = self.make(allocator.allocate, 4096, 256, flags=Flags.CAN_ALIAS)
        self.make(shared.create_aliasing_buffer, 1024, BufferUsage.VERTEX_BUFFER)
        self.make(shared.create_aliasing_image, (8, 8), 37, ImageUsage.SAMPLED)
        late = self.buffer(flags=Flags.DONT_BIND)
        self.step(late.allocation.bind_buffer, late.handle)
        self.step(allocator.find_memory_type, image_usage=ImageUsage.SAMPLED)
        self.make(allocator.import_host_memory, mmap.mmap(-1, 64 * KIB))
        if os.name == "posix":
            exported = self.make(allocator.allocate, 4096, export=1)
            descriptor = self.step(exported.export_fd)
            bits = 1 << exported.memory_type
            imported = self.step(
                allocator.allocate, 4096, import_fd=descriptor, memory_type_bits=bits
            )
            os.close(descriptor)
            self.held.append(imported)
            self.contents[imported] = self.contents[exported]

    def eviction(self):
        flags = Flags.CAN_BECOME_LOST | Flags.CAN_MAKE_OTHER_LOST
        for algorithm in ALGORITHMS:
            settings = {"block_size": 4096, "min_blocks": 1, "max_blocks": 1}
            pool = self.step(self.allocator.create_pool, COHERENT, algorithm=algorithm, **settings)
            old = self.buffer(3000, pool=pool, flags=flags)
            self.allocator.frame_index += 1
            self.buffer(3000, pool=pool, flags=flags)
            assert old.allocation.is_lost

    def fragmented(self, memory_type):
        """A pool whose second block can be emptied into its first."""
        pool = self.step(self.allocator.create_pool, memory_type, block_size=8192)
        gap = self.buffer(6000, pool=pool)
        self.buffer(pool=pool)
        self.buffer(2048, pool=pool)
        if memory_type == DEVICE_ONLY:
            usage = ImageUsage.TRANSFER_SRC | ImageUsage.TRANSFER_DST
            image = self.make(self.allocator.create_image, (16, 16), 37, usage, pool=pool)
            self.step(self.make_general, image)
            self.fill(image.allocation)
        self.step(gap.destroy)
        assert pool.statistics().block_count == 2
        return pool

    def make_general(self, image):
        with recording(self.allocator.device) as commands:
            commands.make_general(image)
            commands.submit()
        image.layout = pyvma.ImageLayout.GENERAL

    def directly(self, pool):
        self.allocator.defragment(pools=[pool])

    def recorded(self, pool):
        with recording(self.allocator.device) as commands:
            job = self.allocator.record_defragmentation(commands.handle, pools=[pool])
            try:
                commands.submit()
            except pyvma.VmaError:
                job.cancel()
                raise
            job.finish()

    def in_passes(self, pool):
        with self.allocator.begin_defragmentation(pool) as passes:
            for current in passes:
                with current:
                    for move in current.moves:
                        move.replacement()
                        move.destination.write(move.source.read())

    def defragmentation(self):
        for level, memory_type in [
            (self.directly, DEVICE_ONLY),
            (self.directly, NON_COHERENT),
            (self.recorded, DEVICE_ONLY),
            (self.in_passes, COHERENT),
        ]:
            pool = self.fragmented(memory_type)
            self.step(level, pool)
            assert pool.statistics().block_count == 1

    def play(self):
        self.transfers()
        self.mappings()
        self.special_memory()
        self.eviction()
        self.defragmentation()
        self.step(self.allocator.check_corruption)
        self.step(self.allocator.dump)
        self.check()
        for allocation in self.held:
            self.step(allocation.free)
        self.step(self.allocator.trim)


@pytest.mark.parametrize("result", [-1, -2, -4], ids=["host memory", "device memory", "lost"])
def test_a_failure_at_any_driver_call_loses_nothing(result):
    errors, survived = Counter(), Counter()
    injected = fail_each_call(
        lambda allocator: Scenario(allocator, result, errors, survived).play(),
        FULL_GPU,
        results=[result],
        preferred_block_size=64 * KIB,
        keep_empty_blocks=0,
        debug_margin=16,
        detect_corruption=True,
    )
    print(f"{injected} failures injected; raised: {dict(errors)}")
    assert errors.total() + survived.total() == injected
    # A lack of memory has ways round. Only giving memory up, which cannot fail, outlasts the rest.
    # A staged read gives up its staging buffer.
    assert result != -4 or survived.keys() <= {"free", "destroy", "trim", "read"}
    kinds = ["vkAllocateMemory", "vkMapMemory", "vkFlush", "vkInvalidate", "vkCreateBuffer"]
    kinds += ["vkCreateImage", "vkBindBuffer", "vkBindImage", "vkQueueSubmit"]
    assert [kind for kind in kinds if not any(kind in call for call in errors)] == []
