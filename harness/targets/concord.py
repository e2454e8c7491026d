"""CONCORD on a large file, in G and bytes: python -m harness concord DATA ALPHA.

The targets are 2 G, as on brain-228483 at 0.4 with --memory 2GB, and with --from-s three times the
reading of the file, as on 40,000 columns of fmri_volume at 0.4.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from harness.measure import g_seconds, measure
from ooc_precision.runtime.arrays import spans
from ooc_precision.runtime.memory import parse_size

MOST_G, MOST_READINGS = 2, 3


def write_correlations(data: str, n_columns: int, path: Path) -> int:
    """Write S of the first columns in float32, and return the number of samples."""
    z = np.load(data, mmap_mode="r")[:, :n_columns].astype(np.float64)
    z -= z.mean(axis=0)
    z /= np.linalg.norm(z, axis=0)
    header = {"descr": "<f4", "fortran_order": False, "shape": (z.shape[1],) * 2}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for rows in spans(z.shape[1], 128):
            (z[:, rows].T @ z).astype("<f4").tofile(file)
    return len(z)


def reading_seconds(path: Path) -> float:
    buffer, began = bytearray(2**22), time.perf_counter()
    with path.open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to the fit.")
    parser.add_argument("data")
    parser.add_argument("alpha")
    parser.add_argument("--memory", default="1GB")
    parser.add_argument("--from-s", type=int, metavar="COLUMNS", help="fit a file of their S")
    args, flags = parser.parse_known_args()
    flags += ["--method", "concord", "--alpha", args.alpha, "--memory", args.memory, "--json"]
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch) / "s.npy" if args.from_s else Path(args.data)
        if args.from_s:
            n_samples = write_correlations(args.data, args.from_s, data)
            flags += ["--precomputed", "--n-samples", str(n_samples)]
        done = measure([sys.executable, "-m", "ooc_precision", "fit", str(data), *flags])
        if done.status:
            sys.exit(done.stderr)
        report = json.loads(done.stdout)
        if args.from_s:
            name, unit, most = "readings", reading_seconds(data), MOST_READINGS
        else:
            name, unit, most = "G", g_seconds(report["n_samples"], report["n_variables"]), MOST_G
    print(
        f"{done.seconds:.1f} s = {done.seconds / unit:.2f} {name} of {unit:.2f} s, "
        f"{done.peak_memory / 1e6:.0f} MB, {report['n_edges']:,} edges, "
        f"residual {report['kkt_residual']:.1e}"
    )
    return int(done.seconds > most * unit or done.peak_memory > parse_size(args.memory))


if __name__ == "__main__":
    sys.exit(main())
