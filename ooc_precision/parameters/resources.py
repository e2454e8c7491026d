"""The parameters that say what a fit may use up."""

import os
from typing import TYPE_CHECKING

from ooc_precision.parameters.declaration import parameter, parameterized
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.files import PathLike
from ooc_precision.runtime.run import Run


@parameterized
class Resources:
    memory: str | float | None = parameter(
        None,
        object,
        "Cap on the process's peak resident memory, such as 800MB or 4GB. "
        "By default, most of what is free.",
        defines_problem=False,
    )
    threads: int | None = parameter(
        None,
        int,
        "Threads in all, BLAS included. By default, every usable core.",
        at_least=1,
        defines_problem=False,
    )
    checkpoint: PathLike | None = parameter(
        None, os.PathLike, "A folder from which the same call resumes.", defines_problem=False
    )
    max_time: float | None = parameter(
        None,
        float,
        "Seconds after which to stop with the best result so far.",
        above=0,
        defines_problem=False,
    )
    progress: bool = parameter(
        True, bool, "Show on stderr the steps that take over a second.", defines_problem=False
    )

    if TYPE_CHECKING:

        def _declare_traffic(self) -> None:
            self.traffic_: Array  # Set by `distributed.fit`.

    def _new_run(self) -> Run:
        return Run(self.memory, self.threads, self.checkpoint, self.max_time, self.progress)
