"""`pyvma.testing` catches what it claims to: each check is shown a planted fault."""

import subprocess
import sys
from contextlib import suppress
from ctypes import c_uint64

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import rule, run_state_machine_as_test

import pyvma
from pyvma import AllocationFlags as Flags
from pyvma import ResourceKind
from pyvma.testing import (
    AllocatorMachine,
    VirtualBlockMachine,
    _model,
    _virtual_machine,
    check_invariants,
    checked_allocator,
    fail_each_call,
    pool_settings,
    profiles,
    requests,
)
from pyvma.testing._commands import Commands
from rig.paths import ROOT
from rig.scenarios import STORAGE

SEEDED = settings(
    derandomize=True,
    deadline=None,
    max_examples=12,
    stateful_step_count=10,
    phases=[Phase.generate],
    report_multiple_bugs=False,
    suppress_health_check=list(HealthCheck),
)
# A run that is to fail stops when it does, so a high limit costs nothing.
PERSISTENT = settings(SEEDED, max_examples=500)


class Altered:
    """Stands in for an object, with some attributes replaced."""

    def __init__(self, original, **changes):
        vars(self).update(changes, _original=original)

    def __getattr__(self, name):
        return getattr(self._original, name)

    def __setattr__(self, name, value):
        setattr(self._original, name, value)


def python(code, *arguments, cwd=None):
    command = [sys.executable, "-W", "error", "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=cwd, check=False)


def test_importing_pyvma_leaves_the_kit_and_its_dependencies_out():
    done = python("import sys, pyvma; print(*sys.modules)")
    assert "pyvma" in done.stdout.split()
    assert not {"pyvma.testing", "hypothesis", "pytest"} & set(done.stdout.split())


def test_the_import_error_says_what_to_install():
    done = python("import sys; sys.modules['hypothesis'] = None; import pyvma.testing")
    assert done.stderr.splitlines()[-1] == (
        "ImportError: pyvma.testing needs hypothesis: pip install hypothesis pytest"
    )


def test_the_manuals_upload_passes_with_its_flush_and_fails_without():
    page = (ROOT / "docs" / "testing.md").read_text(encoding="utf-8")
    example = next(block for block in page.split("```") if "def test_upload" in block)

    def upload(code):
        names = {}
        exec(code.removeprefix("python"), names)
        with checked_allocator("mobile") as allocator:
            names["test_upload"](allocator)

    upload(example)
    with pytest.raises(AssertionError, match="missing flush"):
        upload(example.replace("buffer.flush()", ""))


@SEEDED
@given(profiles(), pool_settings(), st.lists(requests(max_size=4096, eviction=True), max_size=4))
def test_whatever_the_strategies_draw_is_accepted(profile, pool_keywords, batch):
    with checked_allocator(profile) as allocator, allocator.create_pool(0, **pool_keywords) as pool:
        live = [allocator.allocate(**request) for request in batch]
        assert [one.size for one in live] == [request["size"] for request in batch]
        assert pool.algorithm == pool_keywords["algorithm"]
        check_invariants(allocator, live)
        for allocation in live:
            allocation.free()


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="max_size"):
        requests(max_size=0)
    with pytest.raises(ValueError, match="'ring'"):
        pool_settings(algorithm="ring")
    with pytest.raises(ValueError, match="negative"):
        fail_each_call(print, results=[0])
    with checked_allocator() as allocator, pytest.raises(TypeError, match="VirtualBlock"):
        check_invariants(allocator, [pyvma.VirtualBlock(16).allocate(1)])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"offset": 64}, "'first' at 0..100 .* overlaps 'second' at 64..164"),
        ({"offset": 130}, "not aligned to 64"),
        ({"offset": 1 << 40}, "beyond its block"),
        ({"kind": ResourceKind.IMAGE_OPTIMAL}, "shares a 1024-byte page"),
        ({"size": 101}, "allocation_bytes=200, but it should be 201"),
    ],
)
def test_the_checker_catches_a_planted_fault(simulate, changes, message):
    allocator = simulate()
    first, second = (
        allocator.allocate(100, 64, kind=ResourceKind.BUFFER, name=name)
        for name in ("first", "second")
    )
    check_invariants(allocator, [first, second])
    with pytest.raises(AssertionError, match=message):
        check_invariants(allocator, [first, Altered(second, **changes)])


def test_the_checker_catches_an_allocation_that_its_caller_has_forgotten(simulate):
    allocator, block = simulate(), pyvma.VirtualBlock(1024)
    for owner in (allocator, block):
        kept, forgotten = owner.allocate(100), owner.allocate(100)
        with pytest.raises(AssertionError, match=r"2 allocation.* but 1 were listed: a leak"):
            check_invariants(owner, [kept])
        forgotten.free()
        check_invariants(owner, [kept, forgotten])


def test_the_checker_allows_aliases_lost_allocations_and_unpaged_pools(simulate):
    allocator = simulate()
    pool = allocator.create_pool(0, ignore_granularity=True)
    live = [allocator.allocate(256, 256, pool=pool, flags=Flags.CAN_ALIAS) for _ in range(2)]
    live += [live[0].create_aliasing_buffer(256, STORAGE), allocator.create_lost_allocation()]
    check_invariants(allocator, live, ignore_granularity=[pool])
    with pytest.raises(AssertionError, match="page"):
        check_invariants(allocator, live)


def test_a_leak_is_caught_and_named():
    with pytest.raises(AssertionError, match=r"leak.*terrain"), checked_allocator() as allocator:
        allocator.create_buffer(64, STORAGE, name="terrain")


def test_a_view_left_alive_is_caught():
    with pytest.raises(AssertionError, match="leak of mapped"), checked_allocator() as allocator:
        array = allocator.allocate(64, flags=Flags.HOST_ACCESS_RANDOM).as_array()
    del array
    with pytest.warns(ResourceWarning):
        allocator.close()


def test_a_missing_flush_is_caught():
    def upload(flush):
        with (
            checked_allocator() as allocator,
            allocator.create_buffer(64, STORAGE, flags=Flags.HOST_ACCESS_RANDOM) as buffer,
            buffer.map() as view,
        ):
            view[:5] = b"hello"
            if flush:
                buffer.flush()

    upload(flush=True)
    with pytest.raises(AssertionError, match=r"missing flush.* 5 bytes at offset 0"):
        upload(flush=False)


def test_two_buffers_bound_over_each_other_are_caught():
    with (
        pytest.raises(AssertionError, match=r"(?s)rules were broken.*overlap"),
        checked_allocator() as allocator,
        allocator.create_buffer(256, STORAGE) as first,
        allocator.create_buffer(256, STORAGE, flags=Flags.DONT_BIND) as second,
    ):
        place = map(c_uint64, (second.handle, first.allocation.memory, first.allocation.offset))
        Commands(allocator.device).call("vkBindBufferMemory", allocator.device.handle, *place)


def test_the_users_own_error_is_not_hidden_by_the_leak_that_it_causes():
    with pytest.raises(KeyError), checked_allocator() as allocator:
        allocator.allocate(64)
        raise KeyError


USERS_TESTS = """
import pytest, pyvma, pyvma.testing
{setup}

def test_clean(allocator):
    allocator.allocate(64).free()

@pytest.mark.parametrize("device_profile", ["discrete"])
def test_leak(allocator):
    allocator.allocate(64, name="terrain")

def test_flush(allocator):
    with allocator.allocate(64, flags=0x800) as memory, memory.map() as view:
        view[0] = 1
"""


@pytest.mark.parametrize(
    "setup",
    ['pytest_plugins = ["pyvma.testing"]', "from pyvma.testing import allocator, device_profile"],
    ids=["plugin", "import"],
)
def test_the_fixtures_fail_a_users_faulty_tests(tmp_path, setup):
    (tmp_path / "test_user.py").write_text(USERS_TESTS.format(setup=setup))
    report = python("import pytest; pytest.main()", "-q", "-Werror", cwd=tmp_path).stdout
    errors = [line.split()[1] for line in report.splitlines() if line.startswith("ERROR ")]
    assert errors == ["test_user.py::test_leak[discrete]", "test_user.py::test_flush[mobile]"]
    assert "9 passed, 2 errors" in report
    assert "terrain" in report and "missing flush" in report


def two_buffers(allocator):
    with allocator.create_buffer(64, STORAGE), allocator.create_buffer(64, STORAGE):
        pass


def test_each_call_fails_once_with_each_result():
    outcomes = []

    def function(allocator):
        try:
            two_buffers(allocator)
        except pyvma.VulkanError as error:
            outcomes.append((str(error).split()[0].removesuffix("2"), error.result))
            raise RuntimeError("loading failed") from error

    calls = ["vkCreateBuffer", "vkAllocateMemory", "vkBindBufferMemory"]
    calls += ["vkCreateBuffer", "vkBindBufferMemory"]
    assert fail_each_call(function) == 3 * len(calls)
    expected = [(call, result) for call in calls for result in (-1, -4)]
    expected.remove(("vkAllocateMemory", -1))  # a smaller block is tried next
    assert outcomes == expected


def test_a_leak_on_an_error_path_is_caught_with_the_call_that_shows_it():
    def careless(allocator):
        buffers = [allocator.create_buffer(64, STORAGE, name=name) for name in ("mesh", "skin")]
        for buffer in buffers:
            buffer.destroy()

    with pytest.raises(AssertionError, match=r"leak.*mesh") as caught:
        fail_each_call(careless)
    assert "call 4 of 5 failed with VK_ERROR_OUT_OF_HOST_MEMORY" in caught.value.__notes__[0]


def test_an_unrelated_error_on_an_error_path_is_let_out():
    def careless(allocator):
        try:
            buffer = allocator.create_buffer(64, STORAGE)
        finally:
            buffer.destroy()

    with pytest.raises(UnboundLocalError):
        fail_each_call(careless)


def test_a_function_that_cannot_be_failed_does_not_pass():
    with pytest.raises(AssertionError, match="no driver call"):
        fail_each_call(lambda allocator: None)
    runs = iter([two_buffers])
    with pytest.raises(AssertionError, match="fewer calls"):
        fail_each_call(lambda allocator: next(runs, bool)(allocator))


def overlapping(owner):
    def allocate(*arguments, **options):
        return Altered(owner.allocate(*arguments, **options), offset=0)

    return Altered(owner, allocate=allocate)


def refusing(owner):
    def allocate(*arguments, **options):
        if owner.statistics().allocation_count > 2:
            raise pyvma.OutOfDeviceMemoryError("planted")
        return owner.allocate(*arguments, **options)

    return Altered(owner, allocate=allocate)


def leaking(owner):
    def allocate(*arguments, **options):
        return Altered(owner.allocate(*arguments, **options), free=lambda: None, is_freed=True)

    return Altered(owner, allocate=allocate)


def misaligning(owner):
    def allocate(size, alignment=1, **options):
        return owner.allocate(size, **options)

    return Altered(owner, allocate=allocate)


def evicting_early(allocator):
    def create_pool(*arguments, **options):
        return allocator.create_pool(*arguments, **{**options, "frames_in_use": 0})

    return Altered(allocator, create_pool=create_pool)


def moving_without_copying(allocator):
    def defragment(**choices):
        result = allocator.defragment(**choices)
        for moved in result.moved:
            allocator.device.simulator.write_device(moved.memory, moved.offset, bytes(moved.size))
        return result

    return Altered(allocator, defragment=defragment)


def freeing_what_is_retired(allocator):
    def retire(target):
        if callable(target):
            allocator.retire(target)
        else:
            getattr(target, "allocation", target).free()

    return Altered(allocator, retire=retire)


COMMON_FAULTS = [
    (overlapping, "overlaps"),
    (refusing, "false out-of-memory"),
    (leaking, "allocation_count|not merged back"),
    (misaligning, "not aligned"),
]


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (overlapping, "overlaps|bytes of .* have changed"),
        *COMMON_FAULTS[1:],
        (evicting_early, "must not be evicted|became lost"),
        (freeing_what_is_retired, "allocation_count|block_count|before it is due"),
        (moving_without_copying, "bytes of .* have changed"),
    ],
)
def test_the_allocator_machine_catches_a_planted_fault(monkeypatch, plant, message):
    class Machine(AllocatorMachine):
        profiles = st.just("discrete")
        allocator_settings = st.just({"frames_in_use": 5, "preferred_block_size": 1 << 20})
        pool_settings = st.just({"block_size": 1 << 17, "max_blocks": 1})
        # A stand-in cannot be handed back to the allocator, or be found among what it moves.
        if plant in (overlapping, leaking):
            defragment = defragment_in_passes = retire = None

    monkeypatch.setattr(_model, "Allocator", lambda *a, **k: plant(pyvma.Allocator(*a, **k)))
    with pytest.raises(AssertionError, match=message):
        run_state_machine_as_test(Machine, settings=PERSISTENT)


@pytest.mark.parametrize(("plant", "message"), COMMON_FAULTS)
def test_the_virtual_block_machine_catches_a_planted_fault(monkeypatch, plant, message):
    class Machine(VirtualBlockMachine):
        block_settings = st.just({"size": 4096})
        defragment_in_passes = clear = None

    monkeypatch.setattr(
        _virtual_machine, "VirtualBlock", lambda **k: plant(pyvma.VirtualBlock(**k))
    )
    with pytest.raises(AssertionError, match=message):
        run_state_machine_as_test(Machine, settings=PERSISTENT)


@pytest.mark.parametrize("base", [AllocatorMachine, VirtualBlockMachine])
def test_a_subclass_shares_the_machine_and_its_leaks_are_caught(base):
    loaded = []

    class Tidy(base):
        def __init__(self):
            super().__init__()
            self.meshes = []

        def own_allocations(self):
            return self.meshes

        @rule(size=st.integers(1, 64))
        def load(self, size):
            with suppress(pyvma.OutOfDeviceMemoryError):
                owner = self.allocator if base is AllocatorMachine else self.block
                self.meshes.append(owner.allocate(size))
                loaded.append(size)

        def teardown(self):
            for mesh in self.meshes:
                mesh.free()
            super().teardown()

    class Leaky(Tidy):
        teardown = base.teardown

    run_state_machine_as_test(Tidy, settings=SEEDED)
    assert loaded
    with pytest.raises(AssertionError, match="leak"):
        run_state_machine_as_test(Leaky, settings=PERSISTENT)
