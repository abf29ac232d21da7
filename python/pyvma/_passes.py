"""Defragmentation in passes, for allocators and virtual blocks alike."""

from __future__ import annotations

import operator
import threading
from typing import TYPE_CHECKING, Generic, NoReturn, Self, TypeVar

from pyvma._errors import StateError
from pyvma._values import DefragmentationResult

if TYPE_CHECKING:
    from pyvma._native import _PassMethods

A = TypeVar("A")


class _PassState(Generic[A]):
    """One pass's use of the run. Moves refer to this, not to the pass, so there is no cycle and
    an abandoned run is cancelled as soon as it is dropped."""

    def __init__(self, passes: _PassMethods[A], lock: threading.RLock) -> None:
        self.passes: _PassMethods[A] | None = passes
        self.lock = lock

    def open_passes(self) -> _PassMethods[A]:
        if self.passes is None:
            raise StateError("this pass has ended")
        return self.passes


class _Uncopyable:
    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a pyvma.{type(self).__name__} cannot be copied or pickled")


class Move(_Uncopyable, Generic[A]):
    """One allocation to move. Unless it is ignored or destroyed, the caller copies its contents."""

    source: A
    """The allocation. Once the pass is committed, this same object has the new place."""
    destination: A
    """The reserved new place. This object ends with the pass."""

    def __init__(self, turn: _PassState[A], index: int, source: A, destination: A) -> None:
        self._state, self._index = turn, index
        self.source, self.destination = source, destination

    def ignore(self) -> None:
        """Leave the source where it is. It is not offered again."""
        with self._state.lock:
            self._state.open_passes().decline(self._index, False)

    def destroy(self) -> None:
        """Free the source when the pass is committed, instead of moving it."""
        with self._state.lock:
            self._state.open_passes().decline(self._index, True)

    def replacement(self) -> int:
        """The handle that the source's Buffer or Image will have, already bound to the destination.

        Copy into it on the device. Leave an image in the layout stated for the old one.
        """
        with self._state.lock:
            return self._state.open_passes().replacement(self._index)

    def __repr__(self) -> str:
        return f"<pyvma.Move from {self.source!r} to {self.destination!r}>"


class DefragmentationPass(_Uncopyable, Generic[A]):
    """Moves that can be made in any order. Leaving a `with` commits them; an exception cancels."""

    moves: list[Move[A]]
    """The moves; never empty."""

    def __init__(self, turn: _PassState[A], pairs: list[tuple[A, A]]) -> None:
        self._state = turn
        self.moves = [Move(turn, index, *pair) for index, pair in enumerate(pairs)]

    def commit(self) -> None:
        """Repoint the sources, once the copies have finished, and release emptied blocks.

        A live view of a source or a destination raises BufferError, and the pass stays open.
        """
        with self._state.lock:
            self._state.open_passes().end_pass()
            self._state.passes = None

    def cancel(self) -> None:
        """End the pass with every move ignored. Once it has ended, this does nothing."""
        with self._state.lock:
            if self._state.passes is not None:
                self._state.passes.cancel_pass()
                self._state.passes = None

    def __enter__(self) -> Self:
        self._state.open_passes()
        return self

    def __exit__(self, kind: object, value: object, traceback: object, /) -> None:
        try:
            if kind is None and self._state.passes is not None:
                self.commit()
        finally:
            self.cancel()

    def __repr__(self) -> str:
        state = "ended" if self._state.passes is None else "open"
        return f"<pyvma.DefragmentationPass {state}, {len(self.moves)} moves>"


class Defragmentation(_Uncopyable, Generic[A]):
    """What `begin_defragmentation` returns: an iterator of passes, and a context manager."""

    def __init__(self, engine: _PassMethods[A]) -> None:
        self._passes = engine
        self._lock = threading.RLock()
        self._state: _PassState[A] | None = None
        self._closed: list[DefragmentationResult[A]] = []

    @property
    def _final(self) -> DefragmentationResult[A] | None:
        return self._closed[0] if self._closed else None

    @property
    def result(self) -> DefragmentationResult[A]:
        """What has been done so far."""
        with self._lock:
            return self._final or self._passes.result()

    def close(self) -> None:
        """End the run, cancelling an open pass. A second call does nothing."""
        with self._lock:
            if self._final is None:
                if self._state is not None:
                    self._state.passes = None
                # Stored with no instruction between, where Ctrl-C could drop the only result.
                self._closed.extend(map(operator.call, [self._passes.close]))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> DefragmentationPass[A]:
        with self._lock:
            if self._state is not None and self._state.passes is not None:
                raise StateError("the last pass is still open; use `with`, commit() or cancel()")
            try:
                if self._final is None and (pairs := self._passes.begin_pass()):
                    self._state = _PassState(self._passes, self._lock)
                    return DefragmentationPass(self._state, pairs)
            except KeyboardInterrupt:
                # The caller never gets this pass, and so could not end it.
                self._state = None
                self._passes.cancel_pass()
                raise
            self.close()
            raise StopIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, value: object, traceback: object, /) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<pyvma.Defragmentation {'running' if self._final is None else 'closed'}>"
