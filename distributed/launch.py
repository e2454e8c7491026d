"""Finding MPI, and checking that it belongs to the launcher."""

import os
from typing import Any

from ooc_precision.runtime.errors import InputError

# What MPICH and its relatives, Open MPI and Slurm tell the processes that they start.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_NODE_RANKS = ("MPI_LOCALRANKID", "OMPI_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")


def _setting(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def first_on_node() -> bool:
    """By the launcher's word, for when MPI itself cannot say."""
    return _setting(_NODE_RANKS, 0) == 0


def load_mpi() -> Any:
    """The module `mpi4py.MPI`, whose first import starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"Runs over MPI need mpi4py and an MPI library ({str(error).splitlines()[0]}). "
            "Run: pip install mpi4py. On a cluster, load its MPI module; elsewhere, also "
            "pip install mpich."
        ) from error
    if (launched := _setting(_SIZES, 1)) > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(
            f"The launcher started {launched} processes, but each is alone in its own MPI world: "
            f"mpi4py uses {MPI.get_vendor()[0]}, and the launcher belongs to another MPI. Use that "
            "library's mpirun (with srun, set --mpi), or install mpi4py for the launcher's MPI."
        )
    return MPI
