"""Runs under mpirun for a whole test session, and calls the functions that tests send it."""

import functools
import importlib.util
import os
import sys
import traceback
import warnings
from multiprocessing.connection import Client

from mpi4py import MPI


@functools.cache
def module_at(path):
    spec = importlib.util.spec_from_file_location(f"cases_{len(sys.modules)}", path)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def first_ranks(size):
    world = MPI.COMM_WORLD
    return world if size == world.size else world.Create_group(world.group.Incl(range(size)))


def serve(connection):
    from sklearn.exceptions import ConvergenceWarning

    connection.send(MPI.COMM_WORLD.rank)
    while (request := connection.recv()) is not None:
        size, path, name, arguments, keywords = request
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ConvergenceWarning)
                function = getattr(module_at(path), name)
                connection.send((function(first_ranks(size), *arguments, **keywords), None))
        except BaseException as error:
            error.add_note(traceback.format_exc())
            connection.send((None, error))


if __name__ == "__main__":
    if MPI.COMM_WORLD.rank % 2:  # Before NumPy is imported.
        os.environ.update(setting.split("=", 1) for setting in sys.argv[2:])
    serve(Client(sys.argv[1]))
