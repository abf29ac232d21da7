"""Retired callables on the model, which checks that each runs once, in its frame."""

from pyvma.testing import _placement as placement
from pyvma.testing._model import Call, Model


def retire(model: Model) -> None:
    call = Call(model.allocator.frame_index + model.defaults[0].frames_in_use + 1)

    def run() -> None:
        call.runs += 1
        model.counts["callables"] += 1
        # This takes every pool's lock, so none may be held.
        model.allocator.statistics()

    model.allocator.retire(run)
    model.callables.append(call)


def outlast_one_that_raises(model: Model) -> None:
    """Its frame comes at once, so that the error reaches no rule of a subclass's."""
    model.allocator.retire([].pop)
    retire(model)
    frames = model.defaults[0].frames_in_use + 1
    placement.refuses(IndexError, lambda: model.end_frames(frames), "a callable's frame")
    model.check_callables()
    model.counts["callables that raise"] += 1
