"""Careless calls: dead objects, foreign objects, odd data and callbacks that misbehave."""

# The callbacks here are meant to see the objects that their loop makes after them.
# ruff: noqa: B023

import array
import copy
import ctypes
import inspect
import logging
import mmap
import os
import pickle
import signal
import sys
import warnings

import numpy as np
import pytest

import pyvma
from pyvma import AllocationFlags, Allocator, Device, StateError, VirtualBlock
from rig.child_process import assert_clean, attempt, in_child
from rig.scenarios import KIB, RGBA8, STORAGE, TEXTURE, UPLOAD, checkerboard, copy_all, gpu

HOST, DEDICATED = AllocationFlags.HOST_ACCESS_RANDOM, AllocationFlags.DEDICATED_MEMORY

ARGUMENTS = {
    "allocate": (16,),
    "allocate_pages": (2, 16),
    "allocate_for_buffer": (1,),
    "allocate_for_image": (1,),
    "bind_buffer": (1,),
    "bind_image": (1,),
    "create_aliasing_buffer": (16, STORAGE),
    "create_aliasing_image": ((1, 1), RGBA8, TEXTURE),
    "create_buffer": (16, STORAGE),
    "create_arena": (STORAGE,),
    "create_image": ((1, 1), RGBA8, TEXTURE),
    "create_pool": (0,),
    "import_host_memory": (mmap.mmap(-1, 4096),),
    "read_into": (bytearray(1),),
    "record_defragmentation": (1,),
    "recording": (os.devnull,),
    "resize": (32,),
    "transition": (1,),
    "write": (b"x",),
}
# What still answers once its object has ended.
HARMLESS = {"free", "destroy", "retire", "close", "cancel", "is_freed", "allocation", "device"}
FACTS = {"name", "device_type", "heaps", "memory_types", "limits", "simulator"}


def public(target):
    return [name for name in dir(target) if not name.startswith("_")]


def use(target, name, buffer=None):
    member = getattr(target, name)
    if name in ("mappings_suspended", "recording"):
        member(*ARGUMENTS.get(name, ())).__enter__()
    elif name in ("copy_to", "retire"):
        member(buffer or target)
    elif callable(member):
        ranges = isinstance(target, Allocator) and name in ("flush", "invalidate")
        member(*([[]] if ranges else ARGUMENTS.get(name, ())))


def assert_dead(target, harmless=HARMLESS, buffer=None):
    assert "pyvma." in repr(target)
    for name in [*public(target), "__enter__"]:
        try:
            use(target, name, buffer)
        except StateError:
            assert name not in harmless, (target, name)
        else:
            assert name in harmless, (target, name)
    settable = () if isinstance(target, pyvma.Arena) else dir(target)
    for name in {"name", "user_data", "layout", "frame_index"} & set(settable) - harmless:
        with pytest.raises(StateError):
            setattr(target, name, "x" if name == "name" else 1)


def one_of_each(allocator):
    pool = allocator.create_pool(UPLOAD)
    allocation = allocator.allocate(KIB, 256, pool=pool, kind=1)
    return [
        allocation.create_aliasing_buffer(16, STORAGE),
        allocation,
        allocator.create_buffer(KIB, STORAGE, flags=HOST),
        allocator.create_image((4, 4), RGBA8, TEXTURE),
        allocator.create_lost_allocation(),
        pool,
    ]


def end(target):
    next(getattr(target, name) for name in ("free", "destroy", "close") if name in dir(target))()


@in_child
def test_every_member_of_an_ended_object_raises_state_error():
    with Device.simulated() as device, Allocator(device) as allocator:
        dead = [*one_of_each(allocator), VirtualBlock(64).allocate(8)]
        for target in dead:
            end(target)
        successors = one_of_each(allocator)  # They take the same slots and handles.
        for target in dead:
            assert_dead(target)
        assert allocator.statistics().allocation_count == 3
        for target in successors:
            end(target)
    assert_clean(device)


@in_child
def test_every_member_of_an_ended_slice_or_arena_raises_state_error():
    with Device.simulated() as device, Allocator(device) as allocator:
        arena, ring = (allocator.create_arena(STORAGE, per_frame=it) for it in (False, True))
        freed, due, of_closed = arena.allocate(16), ring.allocate(16), arena.allocate(16)
        freed.free()
        allocator.frame_index = 1
        _, last = arena.allocate(16), ring.allocate(16)  # They take the same places.
        for target in (freed, due):
            assert_dead(target)
        arena.close()
        for target in (arena, of_closed):
            assert_dead(target)
    for target in (ring, last):
        assert_dead(target)
    assert_clean(device)


@in_child
def test_every_member_raises_state_error_once_the_allocator_is_closed():
    device = Device.simulated()
    allocator = Allocator(device)
    children = one_of_each(allocator)
    with pytest.warns(ResourceWarning):
        allocator.close()
    device.close()
    for target in [*children, allocator]:
        assert_dead(target, buffer=children[2])
    statics = {"open", "available", "simulated", "from_handles"}
    for name in set(public(device)) - statics - FACTS - {"close", "validation_messages"}:
        with pytest.raises(StateError):
            use(device, name)
    with pytest.raises(StateError):
        Allocator(device)


@in_child
def test_a_defragmentation_survives_whatever_ends_under_it():
    warnings.simplefilter("ignore", ResourceWarning)
    for victim in ("source", "destination", "pool", "run", "allocator"):
        device = Device.simulated()
        allocator = Allocator(device)
        pool = allocator.create_pool(UPLOAD, block_size=4 * KIB)
        checkerboard(lambda a=allocator, p=pool: a.create_buffer(KIB, STORAGE, pool=p), 16)
        run = allocator.begin_defragmentation(pool)
        step = next(run)
        move = step.moves[0]
        targets = {"pool": pool, "run": run, "allocator": allocator}
        attempt(end, targets.get(victim) or getattr(move, victim))
        for target in (move, move.destination, step, run, move, step):
            for name in public(target):
                if not name.startswith("bind"):
                    attempt(use, target, name)
            repr(target)
        attempt(allocator.validate)
        allocator.close()
        assert_clean(device)


@in_child
def test_objects_of_another_allocator_are_refused():
    device = Device.simulated()
    ours, theirs = Allocator(device), Allocator(device)
    one_of_each(ours)
    alias, allocation, buffer, image, _, pool = one_of_each(theirs)
    before = ours.dump(), theirs.dump()
    for call in [
        lambda: ours.allocate(1, pool=pool),
        lambda: ours.create_buffer(1, STORAGE, pool=pool),
        lambda: ours.find_memory_type(pool=pool),
        lambda: ours.flush([allocation]),
        lambda: ours.invalidate([(buffer, 0, 1)]),
        lambda: ours.defragment([alias]),
        lambda: ours.defragment([image]),
        lambda: ours.defragment(pools=[pool]),
        lambda: ours.record_defragmentation(1, [allocation]),
        lambda: ours.begin_defragmentation(pool),
    ]:
        with pytest.raises(ValueError, match="another allocator"):
            call()
    assert (ours.dump(), theirs.dump()) == before


@in_child
def test_live_objects_cannot_be_copied_pickled_or_constructed():
    allocator, block = Allocator(Device.simulated()), VirtualBlock(64)
    live = one_of_each(allocator)
    live += [live[1].map(), allocator.device, allocator.device.simulator, block.allocate(1)]
    for target in [*live, allocator, block, block.begin_defragmentation()]:
        for duplicate in (copy.copy, copy.deepcopy, pickle.dumps):
            with pytest.raises(TypeError, match="cannot be copied"):
                duplicate(target)
    for target in live:
        for make in (type(target), lambda t=target: object.__new__(type(t))):
            with pytest.raises(TypeError):
                make()


@in_child
def test_odd_data_is_copied_exactly_or_refused():
    grid = np.arange(24, dtype="u2").reshape(4, 6)
    released = memoryview(b"x")
    released.release()
    pointers = [np.array([None]), np.zeros(1, [("a:b", "O")]), (ctypes.py_object * 1)(None)]
    with Allocator(Device.simulated("mobile")) as allocator:
        for flags in (0, HOST):
            with allocator.create_buffer(64, STORAGE, flags=flags) as buffer:
                for data in [grid.T, grid[::-1, ::2], np.float32(2), np.zeros((0, 3)), np.array(7)]:
                    buffer.write(data, 3)
                    assert buffer.read(data.nbytes, 3) == data.tobytes()
                buffer.write(array.array("B", range(64)))
                for data in [*pointers, "text", 5, None, [1], released, bytes(65)]:
                    with pytest.raises((TypeError, ValueError)):
                        buffer.write(data)
                for target in [
                    *pointers,
                    b"ro",
                    np.broadcast_to(grid[0], (2, 6)),
                    released,
                    bytearray(65),
                    None,
                ]:
                    with pytest.raises((TypeError, ValueError)):
                        buffer.read_into(target)
                attempt(buffer.write, np.broadcast_to(np.uint8(1), 1 << 60))
                assert buffer.read() == bytes(range(64))
        with allocator.create_buffer(64, STORAGE, flags=HOST) as buffer:
            for dtype in ["O", "S0", [("a", "O")], "nonsense", "(3,)f4", "V65", 5, "M8[s]", ">i8"]:
                for shape in [None, (), 0, (-1, -1), (0, -1), (0, 2**70), 2**64, "a", 1.5, [[1]]]:
                    for offset in (0, 1, 64, 65, 2**64 - 1):
                        found = attempt(buffer.as_array, dtype, shape, offset)
                        assert found is None or found.nbytes <= 64 - offset
            del found


@in_child
def test_every_argument_of_the_wrong_sort_gives_a_documented_error():
    warnings.simplefilter("ignore", ResourceWarning)
    odd = [None, -1, 2**64, 10**400, 1.5, float("nan"), "\ud800", "a\0", b"x", (), [None], object]
    options = set(pyvma.AllocationOptions.__annotations__) - {"import_win32_handle"}
    device = Device.simulated()
    allocator, block = Allocator(device), VirtualBlock(1 << 20)
    for target in [allocator, block, *one_of_each(allocator)]:
        for name in public(target):
            method = attempt(getattr, target, name)
            if not callable(method) or name.startswith(("bind", "allocate_for", "record")):
                continue
            parameters = inspect.signature(method).parameters
            usual = dict(zip(parameters, ARGUMENTS.get(name, ()), strict=False))
            for key in [*parameters, *(options if "options" in parameters else ())]:
                for value in odd:
                    attempt(method, **usual | {key: value})
    allocator.validate()
    allocator.close()
    assert_clean(device)


@in_child
def test_a_malformed_profile_is_a_value_error():
    circular = gpu()
    circular["name"] = circular
    profiles = [{}, "", "a\0", gpu(heaps=()), gpu(types=()), gpu(types=[(1, 7)]), circular]
    profiles += [gpu(heaps=[1] * 17), gpu(types=[(0, 7)] * 33), gpu(heaps=[2**64]), gpu(typo=1)]
    profiles += [gpu(api_version="2"), gpu(non_coherent_atom_size=3), gpu(extensions="a")]
    for profile in profiles:
        with pytest.raises(ValueError, match=r"profile|preset"):
            Device.simulated(profile)
    keys = "name api_version extensions device_type buffer_image_granularity non_coherent_atom_size"
    keys += " max_memory_allocation_count max_memory_allocation_size buffer_alignment"
    keys += " image_alignment buffer_memory_type_bits requires_dedicated_from"
    warnings.simplefilter("ignore", ResourceWarning)
    for key in keys.split():
        for value in [0, 1, -1, 2**63, 2**64 - 1, 1.5, None, "", "\0", "é" * 999, ["\0"], {}]:
            if device := attempt(Device.simulated, gpu(**{key: value})):
                with device, Allocator(device) as allocator:
                    for _ in range(3):
                        attempt(allocator.create_image, (4, 4), RGBA8, TEXTURE)
                        if buffer := attempt(allocator.create_buffer, 9, STORAGE):
                            buffer.write(b"x")
                    allocator.validate()


def hooks(action):
    """Allocators and options that run `action` from each place where pyvma calls the user."""

    class Payload:
        def __del__(self):
            action()

    class Handler(logging.Handler):
        def emit(self, _):
            action()

    yield Allocator(Device.simulated(), on_allocate=lambda *_: action()), dict
    yield Allocator(Device.simulated(), on_free=lambda *_: action()), dict
    yield Allocator(Device.simulated()), lambda: {"user_data": Payload()}
    log, handler = logging.getLogger("pyvma"), Handler()
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    yield Allocator(Device.simulated()), dict
    log.removeHandler(handler)


@in_child
def test_a_callback_that_raises_is_reported_and_the_call_succeeds():
    seen = []
    sys.unraisablehook = lambda report: seen.append(report.exc_type)
    for allocator, options in hooks(lambda: 1 / 0):
        seen.clear()
        with allocator:
            allocator.allocate(16, flags=DEDICATED, **options()).free()
        assert set(seen) == {ZeroDivisionError}
        assert_clean(allocator.device)


@in_child
def test_ctrl_c_during_a_callback_is_not_swallowed():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    allocator = Allocator(Device.simulated(), on_free=lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        for _ in range(3):
            allocator.allocate(16, flags=DEDICATED).free()


@in_child
def test_a_callback_may_call_back_in():
    warnings.simplefilter("ignore", ResourceWarning)
    sys.unraisablehook = lambda report: unexpected.add(report.exc_type)
    unexpected = set()
    for reaction in [
        lambda: (allocator.dump(), allocator.trim(), allocator.defragment(), repr(allocator)),
        lambda: allocator.allocate(16, flags=DEDICATED).free(),
        lambda: allocator.close(),
    ]:
        calls = []

        def action(reaction=reaction, calls=calls):
            calls.append(None)
            if len(calls) < 20:
                attempt(reaction)

        for allocator, options in hooks(action):
            calls.clear()
            for flags in (DEDICATED, 0):
                buffer = attempt(allocator.create_buffer, 16, STORAGE, flags=flags, **options())
                for name in ("write", "read", "destroy") if buffer else ():
                    attempt(use, buffer, name)
            allocator.close()
            assert calls
            assert_clean(allocator.device)
    assert unexpected == set()


@in_child
def test_a_callback_that_causes_itself_ends_in_a_recursion_error():
    seen = []
    sys.unraisablehook = seen.append
    allocator = Allocator(
        Device.simulated(), on_free=lambda *_: allocator.allocate(16, flags=DEDICATED).free()
    )
    allocator.allocate(16, flags=DEDICATED).free()
    assert {report.exc_type for report in seen} == {RecursionError}
    allocator.validate()


@in_child
def test_events_keep_their_order_when_a_callback_causes_more():
    events = []

    def freed(*_):
        events.append("freed")
        if events.count("freed") == 1:
            allocator.allocate(16, flags=DEDICATED)

    allocator = Allocator(
        Device.simulated(), on_free=freed, on_allocate=lambda *_: events.append(1)
    )
    pool = allocator.create_pool(0, block_size=KIB, min_blocks=2)
    pool.close()
    assert events == [1, 1, "freed", "freed", 1]


@in_child
def test_should_stop_may_raise_or_call_back_in():
    warnings.simplefilter("ignore", ResourceWarning)
    for should_stop in [
        lambda: int("raises"),
        lambda: np.zeros(2),
        lambda: next(run),
        lambda: run.close(),
        lambda: allocator.close(),
        lambda: pool.close(),
        lambda: not allocator.defragment(pools=[pool]),
        lambda: allocator.allocate(KIB, pool=pool).free(),
        lambda: not [buffer.read() for buffer in contents],
        lambda: contents and contents.popitem()[0].destroy(),
    ]:
        allocator = Allocator(Device.simulated())
        pool = allocator.create_pool(UPLOAD, block_size=4 * KIB)
        contents = checkerboard(lambda a=allocator, p=pool: a.create_buffer(KIB, 3, pool=p), 16)
        run = allocator.begin_defragmentation(pool, should_stop=should_stop)
        attempt(copy_all, run)
        if "closed" not in repr(allocator):
            allocator.validate()
            assert all(buffer.read() == data for buffer, data in contents.items())
        allocator.close()
        assert_clean(allocator.device)
