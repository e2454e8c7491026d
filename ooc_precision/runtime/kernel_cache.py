"""Compiled kernels on disk. Whatever is wrong with the cache costs a compilation, and no more.

Numba's own cache numbers its files through an index, which two processes can get crossed, and
trusts what it reads. Here a file is named after what it holds, and carries a checksum.
"""

import contextlib
import hashlib
import inspect
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numba
from numba.core import caching, serialize, sigutils
from numba.core.runtime import rtsys

# After this, a process stops waiting for another that compiles, which may be suspended.
_LONGEST_WAIT_SECONDS = 180
_POLL_SECONDS = 0.05
_CHECKSUM_BYTES = 32


class KernelCache(caching.FunctionCache):
    """Raises RuntimeError if no folder is writable."""

    def __init__(self, function: Callable[..., Any], options: str, codegen: Any) -> None:
        super().__init__(function)
        self._options, self._codegen = options, codegen
        self._source = repr(self._impl.locator.get_source_stamp()).encode()
        for path in sorted(_callee_files(function) - {function.__code__.co_filename}):
            self._source += hashlib.sha256(Path(path).read_bytes()).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would refresh the context here, which imports its whole compiler.
        rtsys.initialize(context)
        with contextlib.suppress(Exception):  # Unpickling lets errors of every kind through.
            if payload := self._read(signature):
                return self._impl.rebuild(context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._impl.check_cachable(compiled):
            self._write(signature, serialize.dumps(self._impl.reduce(compiled)))

    @contextlib.contextmanager
    def turn_to_compile(self, signature: Any) -> Iterator[None]:
        """Wait for any process that is compiling the same code, such as another rank."""
        with contextlib.ExitStack() as cleanup:
            if self._read(signature) is None:
                lock = self._path(signature).with_suffix(".lock")
                with contextlib.suppress(OSError):  # Without locks, each process compiles.
                    cleanup.callback(_remove, lock)
                    _wait_for_lock(cleanup.enter_context(lock.open("ab")))
            yield

    def _path(self, signature: Any) -> Path:
        _, *processor_and_code = self._index_key(signature, self._codegen)
        types = [_describe(kind) for kind in sigutils.normalize_signature(signature)[0]]
        key = repr((types, processor_and_code, self._options, numba.__version__))
        digest = hashlib.sha256(key.encode()).hexdigest()[:24]
        # With Numba's suffix, whatever clears its caches clears these too.
        return Path(self.cache_path, f"{self._impl.filename_base}.{digest}.nbi")

    def _checksum(self, path: Path, payload: bytes) -> bytes:
        return hashlib.sha256(path.name.encode() + self._source + payload).digest()

    def _read(self, signature: Any) -> bytes | None:
        path = self._path(signature)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return payload if checksum == self._checksum(path, payload) else None

    def _write(self, signature: Any, payload: bytes) -> None:
        path = self._path(signature)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            partial.write_bytes(self._checksum(path, payload) + payload)
            partial.replace(path)
        except OSError:
            _remove(partial)


def _callee_files(function: Any) -> set[str]:
    """The files of the kernels and intrinsics that a kernel may call, as it holds their code."""
    reached, todo = {function}, [function]
    while todo:
        new = set(_callees(todo.pop())) - reached
        reached |= new
        todo += new
    return {each.__code__.co_filename for each in reached}


def _callees(function: Any) -> Iterator[Any]:
    names, scope = function.__code__.co_names, function.__globals__
    used = [scope[name] for name in names if name in scope]
    for module in [each for each in used if inspect.ismodule(each)]:
        if module.__name__.startswith("ooc_precision"):
            used += [getattr(module, name, None) for name in names]
    for callee in used:
        inner = getattr(callee, "py_func", None) or getattr(callee, "_defn", None)
        if inspect.isfunction(inner) and inner.__module__.startswith("ooc_precision"):
            yield inner


def _describe(kind: Any) -> Any:
    """A type, with the fields of its named tuples, which its name leaves out."""
    members = [_describe(member) for member in getattr(kind, "types", ())]
    return str(kind), list(getattr(kind, "fields", ())), members


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _wait_for_lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    for _ in range(int(_LONGEST_WAIT_SECONDS / _POLL_SECONDS)):
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except (BlockingIOError, PermissionError):
            time.sleep(_POLL_SECONDS)
