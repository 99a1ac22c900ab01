"""PyAFBF, called as its documentation shows. `python -m benchmarks.peers` checks docs/from-pyafbf.md against it."""

import re
from collections.abc import Callable

import numpy as np

from benchmarks.harness import ROOT, Timing, measure, table


def _pyafbf_case(size: int, varying: bool) -> Callable[[], object]:
    from afbf import coordinates, perfunction, tbfield

    # Its Hurst index must be a step function, so sixteen steps follow 0.5 + 0.2 cos 2θ.
    breaks = np.pi * (np.arange(16) / 16 - 0.5)
    topothesy, hurst = (
        perfunction("step-constant"),
        perfunction("step", 16) if varying else perfunction("step-constant"),
    )
    topothesy.ChangeParameters(np.array([1.0]))
    hurst.ChangeParameters(*((0.5 + 0.2 * np.cos(2 * breaks), breaks) if varying else (np.array([0.3]),)))
    field, grid = tbfield("benchmark", topothesy, hurst, 500), coordinates(size)
    return lambda: field.Simulate(grid).values


def pyafbf(size: int, varying: bool = False) -> Timing:
    """One draw of ``size``² pixels with the largest gap π/500, and a constant or a varying Hurst index."""
    return measure(_pyafbf_case, size, varying, repeats=2 if size <= 512 else 1)


# Each function of angle is PyAFBF's kind and its arguments: the Hurst index, then the topothesy.
_CONSTANT, _STEPS = ("step-constant", [0.3]), ("step", [0.2, 0.5, 0.8], [-1.0, 0.0, 0.7])
RECIPE_CASES = {
    "constants": (_CONSTANT, ("step-constant", [2.0])),
    "steps of H": (_STEPS, _CONSTANT),
    "a cone": (_CONSTANT, ("step", [0.0, 1.0], [0.2, 0.6])),
    "steps of both": (_STEPS, ("step", [1.0, 0.1, 3.0, 0.5], [-1.3, -0.4, 0.3, 1.2])),
    "Fourier series": (_CONSTANT, ("Fourier", [1.0, 0.3, -0.2, 0.4, 0.1])),
}


def recipe_error(hurst: tuple, topothesy: tuple) -> float:
    """The largest relative gap between the variograms of PyAFBF and of the page's recipe, for these functions."""
    from afbf import coordinates, perfunction, tbfield

    import jaxfields as jf

    page: dict = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "from-pyafbf.md").read_text(), re.DOTALL)), page)

    def theirs(kind: str, values: list[float], *breaks: list[float]) -> object:
        function = perfunction(kind, len(values) // 2 if kind == "Fourier" else len(values))
        function.ChangeParameters(*map(np.array, (values, *breaks)))
        return function

    def ours(kind: str, values: list[float], *breaks: list[float]) -> object:
        if kind == "step":
            return page["steps"](values, *breaks)
        return jf.Fourier(values[0], *np.split(np.array(values[1:]), 2))

    field, lags = tbfield("check", theirs(*topothesy), theirs(*hurst)), coordinates()
    pairs = np.array([(x, y) for x in range(-8, 9) for y in range(1, 9)] + [(1, 0), (8, 0)])
    lags.DefineNonUniformLocations(pairs)
    lags.N = 4
    field.ComputeSemiVariogram(lags)
    found = page["from_pyafbf"](ours(*hurst), ours(*topothesy)).variogram(pairs[:, ::-1] * [-1, 1] / lags.N)
    return float(np.max(np.abs(found / field.vario.values.ravel() - 1)))


if __name__ == "__main__":
    print(table(["case", "largest gap"], ([name, f"{recipe_error(*case):.1e}"] for name, case in RECIPE_CASES.items())))
