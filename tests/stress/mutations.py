"""Mutated copies of a sample file for each reader: python -m tests.stress.mutations.

Each copy must be read or refused with an InputError, within caps on time and memory.
"""

import argparse
import gzip
import io
import multiprocessing
import os
import re
import shutil
import signal
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ooc_precision
from harness.samples import NAMES, WRITERS, sample_values
from ooc_precision.data.opening import open_source
from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.memory import peak_memory
from ooc_precision.runtime.run import Run

MEMORY = 600 * 10**6
SECONDS = 10  # of processor time
_PATIENCE = 600  # Seconds on the clock, for a reader that waits without computing.
MODEL, CHECKPOINT = "model.h5", "checkpoint.npz"
_EXTREMES = [b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\0\0\0\1", b"\0" * 8, b'"', b"\n"]


class Outcome(NamedTuple):
    #: "read", "refused", or what went wrong.
    kind: str
    checksum: int = 0
    seconds: float = 0.0
    peak_memory: int = 0


def write_sample(path: Path) -> None:
    values = sample_values()
    if path.name == MODEL:
        import pandas as pd

        model = ooc_precision.GraphicalLasso(alpha=0.2, progress=False)
        model.fit(pd.DataFrame(values, columns=NAMES)).save(path)
    elif path.name == CHECKPOINT:
        Checkpoint(path.parent).save(path.stem, values=sample_values(200), rows_done=3)
    else:
        WRITERS[path.name](path, values)


def mutated(data: bytes, rng: np.random.Generator) -> bytes:
    """One of the accidents that befall a file, or a size in it made absurd."""
    # Formats keep their structure among the bytes that are not zero, and near the start.
    places = np.flatnonzero(np.frombuffer(data, np.uint8)) if any(data) else np.zeros(1, int)
    at = int(places[int(len(places) * rng.random() ** 1.5)])
    at = min(at + int(rng.choice(4, p=[0.7, 0.1, 0.1, 0.1])), max(len(data) - 1, 0))
    before, length = data[:at], int(rng.integers(1, 64))
    match rng.integers(7):
        case 0:
            return before
        case 1:
            return before + data[at + length :]
        case 2:
            return before + data[at : at + length] + data[at:]
        case 3:
            extreme = _EXTREMES[rng.integers(len(_EXTREMES))]
            return before + extreme + data[at + len(extreme) :]
        case 4:
            absurd = str(10 ** int(rng.integers(3, 20))).encode()
            return before + re.sub(rb"\d+", absurd, data[at:], count=1)
    changed = bytearray(data)
    for place in [at, *rng.choice(places, rng.integers(3))] if data else []:
        changed[place] ^= 1 << int(rng.integers(8))
    return bytes(changed)


def mutated_inside(data: bytes, name: str, rng: np.random.Generator) -> bytes:
    """A mutation of what an archive holds, packed again so that no checksum gives it away."""
    if name.endswith(".gz"):
        return gzip.compress(mutated(gzip.decompress(data), rng))
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        victim = rng.choice(old.namelist())
        for part in old.namelist():
            new.writestr(part, mutated(old.read(part), rng) if part == victim else old.read(part))
    return out.getvalue()


def _checksum(path: Path) -> int:
    """Read all of a file, as a fit would."""
    if path.name == MODEL:
        model = ooc_precision.load(path, memory=MEMORY)
        return zlib.crc32(model.precision_.toarray().tobytes() + repr(model.report_).encode())
    if path.name == CHECKPOINT:
        state = Checkpoint(path.parent).load(path.stem) or {}
        return zlib.crc32(b"".join(key.encode() + state[key].tobytes() for key in state))
    with Run(MEMORY, threads=1) as run:
        source = open_source(path, run)
        checksum = zlib.crc32(repr(source.names).encode())
        for tile in source.tiles():
            checksum = zlib.crc32(source.read(*tile).tobytes(), checksum)
        return checksum


def attempt(path: Path, seconds: float) -> Outcome:
    """Runs in a process that the timers end."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.alarm(_PATIENCE)
    began, kind, checksum = sum(os.times()[:4]), "read", 0
    try:
        with warnings.catch_warnings(action="ignore"):
            checksum = _checksum(path)
    except ooc_precision.InputError:
        kind = "refused"
    except Exception as error:
        kind = f"a bare {error!r:.200}"
    spent = sum(os.times()[:4]) - began
    signal.setitimer(signal.ITIMER_PROF, 0)
    signal.alarm(0)
    if spent > seconds or peak_memory() > MEMORY:
        kind = "past a cap"
    return Outcome(kind, checksum, spent, peak_memory())


class Reader:
    """A process that reads files, and is replaced whenever it fails."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def read(self, path: Path, seconds: float) -> Outcome:
        self._pool = self._pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            outcome = self._pool.submit(attempt, path, seconds).result()
        except BrokenProcessPool:
            outcome = Outcome("a crash or a hang")
        if outcome.kind in ("past a cap", "a crash or a hang"):
            self.close()
        return outcome

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
        self._pool = None


def survey(path: Path, copies: int, seed: int, reader: Reader, keep: Path | None) -> int:
    """Print a row of the table for one sample, and return the number of failures."""
    write_sample(path)
    data, original = path.read_bytes(), reader.read(path, _PATIENCE)  # Kernels compile here.
    if original.kind != "read":
        sys.exit(f"The sample {path.name} itself ends in: {original.kind}")
    counts, slowest, peak = Counter[str](), 0.0, 0
    for copy in range(copies):
        rng = np.random.default_rng([seed, copy, *path.name.encode()])
        inside = path.suffix in (".gz", ".xlsx", ".npz") and copy % 2
        path.write_bytes(mutated_inside(data, path.name, rng) if inside else mutated(data, rng))
        kind, checksum, seconds, memory = reader.read(path, SECONDS)
        slowest, peak = max(slowest, seconds), max(peak, memory)
        if kind == "read":
            kind = "same" if checksum == original.checksum else "other"
        if kind == "other" and path.name in (MODEL, CHECKPOINT) and not inside:
            kind = "other values, despite the checksums"
        if kind not in ("same", "other", "refused"):
            print(f"{path.name}, copy {copy}: {kind}", file=sys.stderr)
            kind = "failed"
            if keep:
                shutil.copy(path, keep / f"{copy}-{path.name}")
        counts[kind] += 1
    row = " | ".join(str(counts[kind]) for kind in ("refused", "same", "other", "failed"))
    print(f"| {path.name} | {row} | {slowest:.2f} | {peak / 1e6:.0f} |", flush=True)
    return counts["failed"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", nargs="*", default=[*WRITERS, MODEL, CHECKPOINT])
    parser.add_argument("--copies", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the copies that fail")
    options, reader = parser.parse_args(), Reader()
    print("| Sample | Refused | Read the same | Read otherwise | Failed | Slowest s | Peak MB |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        failures = sum(
            survey(Path(folder, name), options.copies, options.seed, reader, options.keep)
            for name in options.samples
        )
    reader.close()
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
