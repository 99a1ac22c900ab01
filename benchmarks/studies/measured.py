"""`analyze --save-model` and then `simulate`, on your own images. For docs/methods/spectra.md.

    python -m benchmarks.studies.measured FILE...

Each image and a look-alike are drawn into measured.png, in the working folder.
"""

import pathlib
import sys
import tempfile

import matplotlib.pyplot as plt
import numpy as np
from typer.testing import CliRunner

import jaxfields as jf
from benchmarks.harness import table
from benchmarks.scores import roughness_factor
from jaxfields.cli import app

DRAWS = 8


def run(*arguments: object) -> None:
    result = CliRunner().invoke(app, [*map(str, arguments), "--overwrite"], catch_exceptions=False)
    if result.exit_code:
        sys.exit(result.output)


def row(path: pathlib.Path, folder: pathlib.Path, axes: np.ndarray) -> list[str]:
    model, twin, draws = folder / "model.json", folder / "twin.npy", []
    run("analyze", path, "--save-model", model)
    for seed in range(DRAWS):
        run("simulate", twin, "--model", model, "--seed", seed)
        draws.append(np.load(twin))
    data, found = jf.read(path).values, jf.analyze(path)
    for ax, image in zip(axes, (data, draws[0]), strict=True):
        jf.plot.field(image, ax=ax).set(title=path.name, xticks=[], yticks=[])
    hurst, warnings = f"{found.hurst:.2f} ± {found.hurst_stderr:.2f}", ", ".join(text.kind for text in found.warnings)
    return [path.name, hurst, f"{roughness_factor(data, draws):.2f}", f"{model.stat().st_size / 1e3:.0f} kB", warnings]


if __name__ == "__main__":
    paths = list(map(pathlib.Path, sys.argv[1:]))
    figure, grid = plt.subplots(2, len(paths), figsize=(3 * len(paths), 6), layout="constrained", squeeze=False)
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row(path, pathlib.Path(scratch), axes) for path, axes in zip(paths, grid.T, strict=True)]
    print(table(["image", "H", "roughness factor", "model file", "warnings"], rows))
    figure.savefig("measured.png")
