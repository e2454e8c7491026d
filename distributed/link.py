"""Messages between two ranks: of any size, awaited without spinning, and ended by any failure."""

import os
import pickle
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ooc_precision.runtime.arrays import Array, spans

from .launch import load_mpi

#: MPI counts bytes in 32 bits, so longer buffers go in pieces.
PIECE_BYTES = 2**30
_INLINE_BYTES = 2**14  # Smaller arrays are copied into the envelope, which saves a message.
_DATA, _NOTICE = 0, 1
# A wait offers its core to others, then naps for a tenth of the time that it has taken so far.
_EAGER_SECONDS = 3e-4
_LONGEST_NAP = 1e-3


class PeerFailed(BaseException):
    """Another rank has failed. Not an `Exception`, so that no fallback catches it."""


class Link:
    """A private duplicate of a communicator. Only the thread that made it may use it."""

    def __init__(self, comm: Any) -> None:
        self._mpi = load_mpi()
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.node: str = self._mpi.Get_processor_name()
        self._sends: list[Any] = []
        self._receives: list[Any] = []
        self._status = self._mpi.Status()
        self._comm, request = comm.Idup()
        _wait(request.Test)

    def send(self, value: Any, destination: int, operation: str) -> int:
        """Start sending, and return the bytes. Leave `value` unchanged until `flush`."""
        buffers: list[Any] = []

        def set_aside(buffer: pickle.PickleBuffer) -> bool:
            if not (inline := buffer.raw().nbytes < _INLINE_BYTES):
                buffers.append(buffer.raw())
            return inline

        body = pickle.dumps(value, protocol=5, buffer_callback=set_aside)
        if len(body) > min(4 * _INLINE_BYTES, PIECE_BYTES):
            buffers.append(memoryview(body))
            body = b""
        sizes = [buffer.nbytes for buffer in buffers]
        pieces = [buffer[part] for buffer in buffers for part in spans(len(buffer), PIECE_BYTES)]
        for piece in (pickle.dumps((operation, sizes, body)), *pieces):
            self._sends.append(self._comm.Isend([piece, self._mpi.BYTE], destination, _DATA))
        return len(body) + sum(sizes)

    def receive(self, source: int, operation: str) -> Any:
        self._wait(lambda: self._comm.Iprobe(source, _DATA, self._status))
        theirs, sizes, body = pickle.loads(self._take_probed().data)
        if theirs != operation:
            raise RuntimeError(
                f"The ranks are out of step: rank {self.rank} is in {operation!r} and rank "
                f"{source} in {theirs!r}. Make the same call on every rank, with the same data, "
                "parameters and software."
            )
        buffers = [np.empty(size, np.uint8) for size in sizes]
        for buffer in buffers:
            for part in spans(len(buffer), PIECE_BYTES):
                piece = [buffer[part], self._mpi.BYTE]
                self._receives.append(self._comm.Irecv(piece, source, _DATA))
        self._complete(self._receives)
        return pickle.loads(body or buffers.pop().data, buffers=buffers)

    def flush(self) -> None:
        self._complete(self._sends)

    def watch(self) -> None:
        """Raise `PeerFailed` if another rank has given notice."""
        if self._comm.Iprobe(self._mpi.ANY_SOURCE, _NOTICE):
            raise PeerFailed

    def trade_notices(self, notice: bytes, seconds: float) -> tuple[dict[int, bytes], bool]:
        """Give up: tell every rank, and discard what is under way until all have done the same.

        Returns the notices by rank, and whether all came within about `seconds`.
        """
        for request in self._receives:
            if request:
                request.Cancel()
        for other in set(range(self.size)) - {self.rank}:
            self._sends.append(self._comm.Isend([notice, self._mpi.BYTE], other, _NOTICE))
        notices = {self.rank: notice}
        # Naps are counted, not timed, so that a job that was suspended meanwhile is not aborted.
        for _ in range(int(seconds / _LONGEST_NAP)):
            while self._comm.Iprobe(self._mpi.ANY_SOURCE, self._mpi.ANY_TAG, self._status):
                message = self._take_probed()
                if self._status.Get_tag() == _NOTICE:
                    notices[self._status.Get_source()] = message.tobytes()
            if self._mpi.Request.Testall(self._sends + self._receives) and (
                len(notices) == self.size
            ):
                return notices, True
            time.sleep(_LONGEST_NAP)
        return notices, False

    def abort(self, status: int) -> None:
        self._comm.Abort(status)

    def close(self) -> None:
        self._comm.Free()

    def _take_probed(self) -> Array:
        status = self._status
        message = np.empty(status.Get_count(self._mpi.BYTE), np.uint8)
        self._comm.Recv([message, self._mpi.BYTE], status.Get_source(), status.Get_tag())
        return message

    def _complete(self, requests: list[Any]) -> None:
        if requests:
            self._wait(lambda: self._mpi.Request.Testall(requests))
            requests.clear()

    def _wait(self, done: Callable[[], bool]) -> None:
        _wait(done, self.watch)


def _wait(done: Callable[[], bool], meanwhile: Callable[[], None] = lambda: None) -> None:
    """MPI's own waits spin, which starves the ranks that share a core with this one."""
    began = time.monotonic()
    while not done():
        meanwhile()
        waited = time.monotonic() - began
        if waited < _EAGER_SECONDS and hasattr(os, "sched_yield"):
            os.sched_yield()
        else:
            time.sleep(min(waited / 10, _LONGEST_NAP))
