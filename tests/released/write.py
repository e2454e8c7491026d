"""Write 0.1.0.json and 0.1.0.zip beside this file. Run it with that release, commit 40901d9."""

import contextlib
import itertools
import json
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from surface import surface

import ooc_precision
from ooc_precision import datasets, regression
from ooc_precision.cli.main import main
from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.run import Run

CALLS = {
    "glasso": ("GraphicalLasso", {"alpha": 0.3}),
    "concord": ("Concord", {"alpha": 0.3}),
    "clime": ("Clime", {"alpha": 0.2}),
    "greedy": ("GreedyPrecision", {"min_gain": 0.15}),
    "neighborhood": ("NeighborhoodSelection", {"alpha": 0.2}),
    "glasso-path": ("GraphicalLasso", {"select": "ebic", "alphas": [0.6, 0.45, 0.3]}),
    "clime-path": ("Clime", {"alphas": [0.3, 0.2], "data_transform": "nonparanormal"}),
}


def fit(name, folder, stop_at=None):
    """The model, and how often it asked whether to stop."""
    moments, (cls, parameters) = itertools.count(), CALLS[name]

    def stopping(run):
        if next(moments) == stop_at:
            run.stop_reason = "max_time"
        return run.stop_reason is not None

    with (
        mock.patch.object(Run, "stopping", stopping),
        mock.patch.object(Checkpoint, "due", lambda self: self.enabled),
        warnings.catch_warnings(action="ignore"),
    ):
        model = getattr(ooc_precision, cls)(threads=1, checkpoint=folder, **parameters)
        return model.fit("store.h5"), next(moments)


def write_files():
    x = datasets.sample(datasets.chain_precision(70), 60)
    x += np.random.default_rng(1).normal(0, 0.7, (60, 1)).astype(np.float32)
    frame = pd.DataFrame(x).add_prefix("gène ")
    frame.to_parquet("data.parquet")
    main(["convert", "data.parquet", "store.h5"], standalone_mode=False)
    Path("data.parquet").unlink()
    expected = {"data": x}
    for name in CALLS:
        model, moments = fit(name, f"{name}-ended")
        model.set_params(checkpoint=None).save(f"{name}.h5")
        expected[name], expected[f"{name}-score"] = model.precision_.toarray(), model.score(frame)
        assert not fit(name, f"{name}-stopped", int(0.8 * moments))[0].report_.converged
    lasso = regression.Lasso(0.1, solver="consensus", checkpoint="lasso-ended")
    expected["lasso"] = lasso.fit(x[:, 1:9], x[:, 0]).coef_
    np.savez("expected.npz", **expected)
    Path("calls.json").write_text(json.dumps(CALLS))
    return [model.report_, model.path_[0], lasso.report_, ooc_precision.Clime(0.4).plan(x)]


if __name__ == "__main__":
    here = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        found = surface(write_files())
        shutil.make_archive(str(here / "0.1.0"), "zip")
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in found.items()]
    (here / "0.1.0.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
