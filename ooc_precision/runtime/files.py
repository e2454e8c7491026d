"""Writing files whole or not at all, and their format versions."""

import contextlib
import errno
import os
import platform
import stat
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

import psutil

from ooc_precision.runtime.errors import InputError

PathLike = str | os.PathLike[str]
_PARTIAL = f".partial-{zlib.crc32(platform.node().encode()):08x}"


def user_path(path: PathLike) -> Path:
    """With ~ for the home folder, as a shell would have it."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  (Path's own raises for an unknown user)


def _target(path: PathLike) -> tuple[Path, os.stat_result | None]:
    """The file to replace, which is behind any symbolic link, and its status if it exists."""
    target = Path(os.path.realpath(user_path(path)))
    try:
        status = target.stat()
    except FileNotFoundError:
        return target, None
    except OSError as error:
        raise _cannot_write(path, error) from error
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
        raise InputError(f"Cannot write {path}: it is {kind}. Name a file.")
    return target, status


def _beside(target: Path, suffix: str = "") -> Path:
    return target.with_name(f"{_PARTIAL}-{os.getpid()}-{uuid.uuid4().hex[:8]}{suffix}")


def _give_access(path: Path, like: os.stat_result) -> None:
    """The owner, group and mode of another file, as far as we may set them."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, like.st_gid), (like.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
    with contextlib.suppress(OSError):
        path.chmod(like.st_mode & 0o777)


def _remove_orphans(folder: Path) -> None:
    """Delete the partial files of this machine's processes that were killed while writing."""
    for partial in folder.glob(f"{_PARTIAL}-*-*"):
        with contextlib.suppress(OSError, ValueError, OverflowError):
            if not psutil.pid_exists(int(partial.name.split("-")[2])):
                partial.unlink()


def _cannot_write(path: PathLike, error: OSError) -> InputError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    remedy = "a folder that exists, is writable and has room"
    if error.errno == errno.ENAMETOOLONG:
        remedy = "a shorter name"
    return InputError(f"Cannot write {path}: {cause}. Choose {remedy}.")


def check_writable(path: PathLike) -> None:
    """Refuse now a path that could not be written after the work."""
    probe = _beside(_target(path)[0])
    try:
        _remove_orphans(probe.parent)
        probe.write_bytes(b"?")  # An empty file would fit on a full disk.
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` on success.

    A symbolic link stays a link, and a file keeps its permissions.
    """
    target, earlier = _target(path)
    partial = _beside(target, Path(path).suffix)
    try:
        if earlier is not None:
            partial.touch(0o600)  # The earlier file may be private.
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if earlier is not None:
            _give_access(partial, earlier)
        partial.replace(target)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def check_version(label: PathLike, kind: str, found: int, supported: int) -> None:
    if found > supported:
        raise InputError(
            f"{label} is a {kind} of format version {found}, and this release reads up to "
            f"version {supported}. Upgrade ooc-precision."
        )
