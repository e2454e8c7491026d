"""Finds the matrix and its names in an HDF5 file, and prints them as JSON.

The HDF5 library can crash, or loop for ever, on a corrupt file. So this runs in a process of its
own, under limits on time and memory.
"""

import contextlib
import json
import sys
from typing import Any

from ooc_precision.data.formats import store
from ooc_precision.data.formats.hdf5.layouts import find_matrix
from ooc_precision.data.formats.hdf5.matrices import Request
from ooc_precision.data.formats.hdf5.nodes import Refusal, attribute
from ooc_precision.runtime.hdf5 import open_hdf5


def _limit(seconds: int, memory: int) -> None:
    with contextlib.suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        with open("/proc/self/statm") as sizes:  # noqa: PTH123
            memory += int(sizes.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))


def answer(path: str, request: Request) -> dict[str, Any]:
    try:
        with open_hdf5(path) as file:
            own = attribute(file, "format") == store.FORMAT
            if own and (version := int(file.attrs["format_version"])) > store.FORMAT_VERSION:
                return {"version": version}
            matrix = find_matrix(file, request)
            return {"matrix": vars(matrix), "plugins": "hdf5plugin" in sys.modules}
    except Refusal as refusal:
        return {"refusal": str(refusal)}
    except Exception as error:
        return {"damage": str(error) or type(error).__name__}


def main() -> None:
    # Whatever fails before this line is not the file's fault.
    print("started", flush=True)
    asked = json.load(sys.stdin)
    _limit(asked["seconds"], asked["memory"])
    json.dump(answer(asked["path"], Request(*asked["request"])), sys.stdout)


if __name__ == "__main__":
    main()
