"""How readers refuse a file: as too large to be true, as damaged, or as ambiguous."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

from ooc_precision.data.source import MAX_VARIABLES, listing
from ooc_precision.runtime.errors import InputError, Stopped

#: A sparse or compressed file may declare this many values for each of its bytes,
MOST_VALUES_PER_BYTE = 10_000
#: and any file this many.
ALWAYS_ALLOWED_VALUES = 2**26


def check_declared_shape(label: str, shape: Sequence[int], file_bytes: int) -> None:
    rows, columns = map(int, shape)
    limit = max(ALWAYS_ALLOWED_VALUES, MOST_VALUES_PER_BYTE * file_bytes)
    if min(rows, columns) < 0 or max(rows, 1) * max(columns, 1) > limit:
        beyond = f"the limit for a file of {file_bytes:,} bytes is {limit:,} values"
    elif min(rows, columns) > MAX_VARIABLES:
        beyond = f"the limit is {MAX_VARIABLES:,} variables"
    else:
        return
    raise InputError(
        f"{label} declares {rows:,} × {columns:,} values, and {beyond}. It is probably damaged: "
        "copy or write it again."
    )


def damaged(label: object, cause: object) -> InputError:
    cause = " ".join(str(cause).split())[:200] or type(cause).__name__
    return InputError(f"{label} is truncated or damaged ({cause}). Copy or write it again.")


@contextlib.contextmanager
def blaming(label: object) -> Iterator[None]:
    """Around a library's work on a file, as each has errors of its own for a damaged one."""
    try:
        yield
    except (InputError, Stopped, ImportError):
        raise
    except Exception as error:
        raise damaged(label, error) from error


def choose_matrix(shapes: Mapping[str, Sequence[int]], name: str | None, label: object) -> str:
    """The named one of a file's matrices, or else its only one."""
    if name is not None:
        if name not in shapes:
            shown = listing(map(repr, shapes), len(shapes), 8) or "none"
            raise InputError(f"{label} has no numeric matrix {name!r}. It has {shown}.")
        return name
    names = [name for name in shapes if min(shapes[name]) > 1] or list(shapes)
    if not names:
        raise InputError(
            f"{label} holds no numeric matrix outside a struct, cell or table. Save one."
        )
    if len(names) > 1:
        raise InputError(
            f"{label} holds {len(names)} matrices ({listing(map(repr, names), len(names), 8)}). "
            f"Name one, as in {label}:/{names[0]}."
        )
    return names[0]
