"""A script that answers requests for METIS on its standard streams. See `metis`.

It imports neither NumPy nor the package, so it starts quickly and has no other thread.
"""

import array
import os
import pickle
from typing import Any


def answer(parts: tuple[int, bool] | None, *buffers: bytes) -> bytes:
    """The elimination order, or each vertex's part, of a graph given as 64-bit integers."""
    import pymetis

    found: Any
    starts, neighbours, *weights = (memoryview(buffer).cast("q") for buffer in buffers)
    graph = pymetis.CSRAdjacency(starts, neighbours)
    if parts is None:
        found = pymetis.nested_dissection(graph)[0]
    else:
        n_parts, halving = parts
        found = pymetis.part_graph(n_parts, graph, eweights=weights[0], recursive=halving or None)[
            1
        ]
    return array.array("q", found).tobytes()


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What METIS prints must not get among the answers.
    requests = os.fdopen(0, "rb")
    while requests.peek(1):
        reply: Any
        try:
            reply = answer(*pickle.load(requests))
        except Exception as error:
            reply = error
        pickle.dump(reply, answers)
        answers.flush()


if __name__ == "__main__":
    main()
