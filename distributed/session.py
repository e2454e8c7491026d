"""The error policy: an error on any rank becomes the same error on all of them."""

import contextlib
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any

from ooc_precision.runtime.errors import InputError

from .launch import load_mpi
from .link import Link, PeerFailed
from .ranks import Ranks, Traffic

# Failed ranks wait this long for one that is deep in a computation.
_SECONDS_BEFORE_ABORT = 60.0


class OnOneRank(BaseException):
    """Carries an error past the driver's handlers, which would recover on this rank alone."""


@contextlib.contextmanager
def connect(comm: Any) -> Iterator[Ranks]:
    """Enter on every rank of an mpi4py communicator, which stays usable after an error."""
    if not isinstance(comm, load_mpi().Intracomm) or not comm:
        raise InputError(
            f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD; got {comm!r}."
        )
    link = Link(comm)
    ranks = Ranks(link, range(link.size), Traffic())
    try:
        yield ranks
        ranks.uncounted().barrier("finish")
    except BaseException as error:
        shared = _share(error.args[0] if isinstance(error, OnOneRank) else error, link)
        if shared is error:
            raise
        raise shared from None
    finally:
        link.close()


def portable(error: BaseException, rank: int) -> bytes:
    """The error as other ranks can raise it. Unless it is the user's, it says where it arose."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, InputError):
        copy.add_note(f"On rank {rank}:\n{''.join(traceback.format_tb(error.__traceback__))}")
    return pickle.dumps(copy)


def _share(error: BaseException, link: Link) -> BaseException:
    """The error of the lowest rank that has one."""
    notice = b"" if isinstance(error, PeerFailed) else portable(error, link.rank)
    notices, complete = link.trade_notices(notice, _SECONDS_BEFORE_ABORT)
    first = min(rank for rank, given in notices.items() if given)
    if not complete:
        if first == link.rank:
            print(f"Error on rank {first}: {error}", file=sys.__stderr__, flush=True)
        else:
            time.sleep(_SECONDS_BEFORE_ABORT)  # Leave the last word to that rank.
        link.abort(2 if isinstance(error, InputError) else 1)
    return error if first == link.rank else pickle.loads(notices[first])
