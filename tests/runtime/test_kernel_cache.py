"""Importing a module afresh stands for another process: its kernel knows only the disk."""

import errno
import fcntl
import importlib.util
import multiprocessing
import sys

import numba
import numpy as np
import pytest
from reading_tools import room_for

from ooc_precision.runtime import kernel_cache
from ooc_precision.runtime.jit import on_compile

SOURCE = """
from ooc_precision.runtime.jit import kernel

@kernel
def first(x):
    return x[0] + {offset}
"""
SINGLE, DOUBLE = np.ones(1, np.float32), np.ones(1)


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (source := tmp_path / "tiny.py").write_text(SOURCE.format(offset=1))

    def load():
        spec = importlib.util.spec_from_file_location("ooc_precision_tiny", source)
        monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.first

    return load


def compilations(kernel, x=DOUBLE, expected=2):
    assert kernel(x) == expected
    return len(kernel.stats.cache_misses)


def entries(folder):
    return sorted((folder / "__pycache__").iterdir())


def test_a_kernel_is_compiled_once_and_again_after_an_edit(fresh_kernel, tmp_path):
    assert [compilations(fresh_kernel()) for _ in range(2)] == [1, 0]
    (tmp_path / "tiny.py").write_text(SOURCE.format(offset=10))
    assert [compilations(fresh_kernel(), expected=11) for _ in range(2)] == [1, 0]
    assert len(entries(tmp_path)) == 1


def test_a_file_that_holds_the_code_of_other_types_is_not_used(fresh_kernel, tmp_path):
    for x in (SINGLE, DOUBLE):
        compilations(fresh_kernel(), x)
    one, other = entries(tmp_path)
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1])
    other.write_bytes(contents[0])
    assert [compilations(fresh_kernel(), x) for x in (SINGLE, DOUBLE, SINGLE)] == [1, 1, 0]


def test_a_damaged_file_costs_one_compilation(fresh_kernel, tmp_path):
    compilations(fresh_kernel())
    [entry] = entries(tmp_path)
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-100], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]):
        entry.write_bytes(damaged)
        assert [compilations(fresh_kernel()) for _ in range(2)] == [1, 0]


def test_unlike_processors_keep_their_own_code_in_one_folder(fresh_kernel, monkeypatch):
    compilations(kernel := fresh_kernel())
    with monkeypatch.context() as other:
        other.setattr(type(kernel.targetctx.codegen()), "magic_tuple", lambda _: ("other", "", ""))
        assert [compilations(fresh_kernel()) for _ in range(2)] == [1, 0]
    assert compilations(fresh_kernel()) == 0


def test_a_full_disk_leaves_no_file_and_no_error(fresh_kernel, tmp_path):
    with room_for(100):
        count = compilations(fresh_kernel())
    assert (count, entries(tmp_path)) == (1, [])


def test_a_folder_without_locks_still_caches(fresh_kernel, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", refuse)
    assert [compilations(fresh_kernel()) for _ in range(2)] == [1, 0]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_of_two_processes_that_lack_a_kernel_one_compiles(fresh_kernel, monkeypatch):
    context = multiprocessing.get_context("fork")
    compiling, waiting = context.Event(), context.Event()

    def compile_once_the_other_waits():
        with on_compile(lambda: (compiling.set(), waiting.wait(60))):
            fresh_kernel()(DOUBLE)

    child = context.Process(target=compile_once_the_other_waits)
    child.start()
    assert compiling.wait(60)
    sleep = kernel_cache.time.sleep
    monkeypatch.setattr(kernel_cache.time, "sleep", lambda seconds: (waiting.set(), sleep(seconds)))
    assert compilations(fresh_kernel()) == 0
    child.join()
