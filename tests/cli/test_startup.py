"""What the command imports, which is most of the time of a small fit."""

import subprocess
import sys

import numpy as np
from network_cases import chain

from ooc_precision import GraphicalLasso, load

COMMANDS = """
import sys
from ooc_precision.__main__ import main
for line in sys.argv[1:]:
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as end:
        print("\\nended", end.code, *sys.modules)
"""


def imported_after_each(folder, *lines):
    done = subprocess.run(
        [sys.executable, "-c", COMMANDS, *lines], cwd=folder, capture_output=True, text=True
    )
    ends = [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("ended")]
    assert [status for status, *_ in ends] == ["0"] * len(lines), done.stderr
    return [set(modules) for _, *modules in ends]


def test_a_command_imports_only_what_it_uses(tmp_path):
    np.save(tmp_path / "x.npy", x := chain(60, 20))
    helped, fitted, *_, last = imported_after_each(
        tmp_path,
        "--help",
        "fit x.npy --alpha 0.4 -o edges.csv",
        "fit x.npy --alpha 0.4 -o model.h5",
        "score model.h5 x.npy",
        "plan x.npy --method concord",
        "regress x.npy --target 1",
    )
    assert "numpy" not in helped
    assert not fitted & {"pandas", "h5py", "pyarrow", "networkx", "scipy.stats", "scipy.special"}
    assert "sklearn" not in last
    model, expected = load(tmp_path / "model.h5"), GraphicalLasso(0.4).fit(x)
    assert model.get_params() == expected.get_params()
    assert (model.precision_ != expected.precision_).nnz == 0
