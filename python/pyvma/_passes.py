"""Defragmentation in passes, for allocators and virtual blocks alike."""

from __future__ import annotations

import operator
import threading
from typing import Generic, NoReturn, Protocol, Self, TypeVar

from pyvma._errors import StateError
from pyvma._values import DefragmentationResult

A = TypeVar("A")


class _Engine(Protocol[A]):
    def begin_pass(self) -> list[tuple[A, A]]: ...
    def decline(self, index: int, destroy: bool, /) -> None: ...
    def replacement(self, index: int, /) -> int: ...
    def end_pass(self) -> None: ...
    def cancel_pass(self) -> None: ...
    def result(self) -> DefragmentationResult[A]: ...
    def close(self) -> DefragmentationResult[A]: ...


class _Turn(Generic[A]):
    """One pass's use of the engine. Moves refer to this, not to the pass, so there is no cycle and
    an abandoned run is cancelled as soon as it is dropped."""

    def __init__(self, engine: _Engine[A], lock: threading.RLock) -> None:
        self.engine: _Engine[A] | None = engine
        self.lock = lock

    def open_engine(self) -> _Engine[A]:
        if self.engine is None:
            raise StateError("this pass has ended")
        return self.engine


class _Live:
    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a pyvma.{type(self).__name__} cannot be copied or pickled")


class Move(_Live, Generic[A]):
    """One allocation to move. Unless it is ignored or destroyed, the caller copies its contents."""

    source: A
    """The allocation. Once the pass is committed, this same object has the new place."""
    destination: A
    """The reserved new place. This object ends with the pass."""

    def __init__(self, turn: _Turn[A], index: int, source: A, destination: A) -> None:
        self._turn, self._index = turn, index
        self.source, self.destination = source, destination

    def ignore(self) -> None:
        """Leave the source where it is. It is not offered again."""
        with self._turn.lock:
            self._turn.open_engine().decline(self._index, False)

    def destroy(self) -> None:
        """Free the source when the pass is committed, instead of moving it."""
        with self._turn.lock:
            self._turn.open_engine().decline(self._index, True)

    def replacement(self) -> int:
        """The handle that the source's Buffer or Image will have, already bound to the destination.

        Copy into it on the device. Leave an image in the layout stated for the old one.
        """
        with self._turn.lock:
            return self._turn.open_engine().replacement(self._index)

    def __repr__(self) -> str:
        return f"<pyvma.Move from {self.source!r} to {self.destination!r}>"


class DefragmentationPass(_Live, Generic[A]):
    """Moves that can be made in any order. Leaving a `with` commits them; an exception cancels."""

    moves: list[Move[A]]
    """The moves; never empty."""

    def __init__(self, turn: _Turn[A], pairs: list[tuple[A, A]]) -> None:
        self._turn = turn
        self.moves = [Move(turn, index, *pair) for index, pair in enumerate(pairs)]

    def commit(self) -> None:
        """Repoint the sources, once the copies have finished, and release emptied blocks.

        A live view of a source or a destination raises BufferError, and the pass stays open.
        """
        with self._turn.lock:
            self._turn.open_engine().end_pass()
            self._turn.engine = None

    def cancel(self) -> None:
        """End the pass with every move ignored. Once it has ended, this does nothing."""
        with self._turn.lock:
            if self._turn.engine is not None:
                self._turn.engine.cancel_pass()
                self._turn.engine = None

    def __enter__(self) -> Self:
        self._turn.open_engine()
        return self

    def __exit__(self, kind: object, value: object, traceback: object, /) -> None:
        try:
            if kind is None and self._turn.engine is not None:
                self.commit()
        finally:
            self.cancel()

    def __repr__(self) -> str:
        state = "ended" if self._turn.engine is None else "open"
        return f"<pyvma.DefragmentationPass {state}, {len(self.moves)} moves>"


class Defragmentation(_Live, Generic[A]):
    """What `begin_defragmentation` returns: an iterator of passes, and a context manager."""

    def __init__(self, engine: _Engine[A]) -> None:
        self._engine = engine
        self._lock = threading.RLock()
        self._turn: _Turn[A] | None = None
        self._closed: list[DefragmentationResult[A]] = []

    @property
    def _final(self) -> DefragmentationResult[A] | None:
        return self._closed[0] if self._closed else None

    @property
    def result(self) -> DefragmentationResult[A]:
        """What has been done so far."""
        with self._lock:
            return self._final or self._engine.result()

    def close(self) -> None:
        """End the run, cancelling an open pass. A second call does nothing."""
        with self._lock:
            if self._final is None:
                if self._turn is not None:
                    self._turn.engine = None
                # Stored with no instruction between, where Ctrl-C could drop the only result.
                self._closed.extend(map(operator.call, [self._engine.close]))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> DefragmentationPass[A]:
        with self._lock:
            if self._turn is not None and self._turn.engine is not None:
                raise StateError("the last pass is still open; use `with`, commit() or cancel()")
            try:
                if self._final is None and (pairs := self._engine.begin_pass()):
                    self._turn = _Turn(self._engine, self._lock)
                    return DefragmentationPass(self._turn, pairs)
            except KeyboardInterrupt:
                # The caller never gets this pass, and so could not end it.
                self._turn = None
                self._engine.cancel_pass()
                raise
            self.close()
            raise StopIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, value: object, traceback: object, /) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<pyvma.Defragmentation {'running' if self._final is None else 'closed'}>"
