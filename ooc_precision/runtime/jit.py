"""How kernels are compiled and cached."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from ooc_precision.runtime.kernel_cache import KernelCache

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    # A callee that is not inlined exists in several copies, whose sums are ordered differently.
    # Which one runs follows the order of loading, so a first run would give other bits.
    options["forceinline"] = True
    dispatcher = numba.njit(**options)(function)
    if dispatcher is not function:  # NUMBA_DISABLE_JIT hands the function back.
        _use_cache(dispatcher, repr(sorted((k, _ordered(v)) for k, v in options.items())))
    return dispatcher


def _ordered(option: Any) -> Any:
    return sorted(option) if isinstance(option, set) else option


def _use_cache(dispatcher: Any, options: str) -> None:
    """The folder is tried at the first call, as most kernels are imported and never called."""
    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock:
            if not isinstance(dispatcher._cache, KernelCache):
                with contextlib.suppress(RuntimeError, OSError):  # No folder is writable.
                    codegen = dispatcher.targetctx.codegen()
                    dispatcher._cache = KernelCache(dispatcher.py_func, options, codegen)
            if signature in dispatcher.overloads or not isinstance(dispatcher._cache, KernelCache):
                return load_or_compile(signature)
            with dispatcher._cache.turn_to_compile(signature):
                return load_or_compile(signature)

    dispatcher.compile = in_turn


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL.

    The cache notices edits to its file and to those of its callees, but not to other constants.
    """
    return _compile(function, fastmath=_FAST_MATH)


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that makes and returns no array, and so counts no references.

    It compiles faster, and threads do not contend for the counts of the arrays that they share.
    """
    return _compile(function, fastmath=_FAST_MATH, _nrt=False)


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` whose floating-point operations happen as written."""
    return _compile(function, fastmath=False)


@contextlib.contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever a kernel is missing from the cache."""

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("ooc_precision"):
                notify()

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
