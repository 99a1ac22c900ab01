"""Record what the installed release promises: `python -m tests.promises.record tests/promises/release-X.Y.Z`.

Run it once for each release, and never change the folder afterwards.
"""

import contextlib
import json
import pathlib
import re
import shutil
import sys
import tempfile

import jax
import numpy as np

import jaxfields as jf
from tests.promises.interface import command_interface, python_interface, report_interface, run

LAGS = [[1.0, 0.0], [0.0, 1.0], [3.0, -2.0], [10.0, 15.0]]
MODELS = ("analyzed.json", "simulated.npy.json")
ENSEMBLE = "ensemble simulated.npy.json ensemble.zarr --shape 12 10 --seed 5 --vary hurst=0.2:0.8 --chunk-size 2"
FIELD = "simulate field.zarr --hurst 0.4 --shape 41 --seed 5"


def record(folder):
    promised = {"python": python_interface(), "commands": command_interface(), "report": report_interface()}
    run("analyze image.npy --spacing 0.5 --nugget --save-model analyzed.json")
    run("simulate simulated.npy --hurst 0.4 --angle 30 --half-width 60 --scale 2 --shape 12 10 --spacing 0.5 --seed 7")
    run(f"{ENSEMBLE} -n 3")
    run(FIELD)
    promised["variograms"] = {name: jf.load_model(name).variogram(LAGS).tolist() for name in MODELS}
    folder.mkdir()
    for name in MODELS:
        shutil.copy(name, folder)
    for store in ("ensemble.zarr", "field.zarr"):
        shutil.copytree(store, folder / store)
    # The fields with which this release would go on.
    model, grid = jf.load_model(MODELS[1]), jf.Grid((12, 10), 0.5)
    batch = next(jf.batches(jax.random.key(5), model, grid, 6, vary={"hurst": (0.2, 0.8)}))
    np.savez(folder / "ensemble-of-6.npz", field=batch.fields, hurst=batch.parameters["hurst"])
    # The innermost lists and objects go on one line each.
    text = re.sub(r"[\[{][^\[\]{}]*[\]}]", lambda found: " ".join(found[0].split()), json.dumps(promised, indent=1))
    (folder / "promised.json").write_text(f"{text}\n")


if __name__ == "__main__":
    target = pathlib.Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record(target)
