"""The numerical study of Biermé, Moisan and Richard (2015), for docs/methods/turning-bands.md."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfields as jf
from benchmarks.harness import IMAGES, table

HURSTS = (0.2, 0.5, 0.8)
WIDTHS = {"π/6": np.pi / 6, "π/3": np.pi / 3, "π/2": np.pi / 2}
PRECISIONS = (0.16, 0.08, 0.04, 0.02, 0.01, 0.005)
RULES = ("rectangle", "trapezoid")
GRID = jf.Grid((65, 65), 1 / 64)
POINTS = GRID.points()[1:, 1:]
COUNTS = np.array([10, 30, 100, 300, 1000, 2000])


def approximation_errors() -> dict[tuple[str, float, str], list[float]]:
    errors: dict[tuple[str, float, str], list[float]] = {}
    for rule, name, precision, hurst in itertools.product(RULES, WIDTHS, PRECISIONS, HURSTS):
        model = jf.Elementary(hurst, 0, WIDTHS[name])
        plan = jf.plan(model, GRID, precision=precision, rule=rule)
        errors.setdefault((rule, hurst, name), []).append(float(jf.variogram_error(model, plan, POINTS).mean))
    return errors


def estimation(hurst: float, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean relative error of the variogram from the first K samples, and the χ² test's mean p-value."""
    model = jf.Elementary(hurst, 0, WIDTHS[name])
    key = jax.random.key(HURSTS.index(hurst))
    samples = np.asarray(jf.sample(key, model, jf.plan(model, GRID, precision=0.01), COUNTS[-1]))[:, 1:, 1:]
    ratios, p_values = np.stack([jf.adequacy_test(samples[:count], model, POINTS) for count in COUNTS], axis=1)
    return np.abs(ratios - 1).mean(axis=(1, 2)), p_values.mean(axis=(1, 2))


def main() -> None:
    errors, rows = approximation_errors(), []
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for (index, hurst), (name, marker) in itertools.product(enumerate(HURSTS), zip(WIDTHS, "osd", strict=True)):
        style = {"color": f"C{index}", "marker": marker, "markersize": 3, "linewidth": 0.8}
        sampled, p_values = estimation(hurst, name)
        middle.loglog(COUNTS, sampled, **style)
        right.semilogx(COUNTS, p_values, **style, label=f"H = {hurst}, α = {name}")
        row = [hurst, name]
        for rule, line in zip(RULES, ("--", "-"), strict=True):
            curve = errors[rule, hurst, name]
            left.loglog(PRECISIONS, curve, linestyle=line, **style)
            row += [
                f"{curve[PRECISIONS.index(0.02)]:.3%}",
                f"{np.polyfit(np.log(PRECISIONS), np.log(curve), 1)[0]:.1f}",
            ]
        rows.append([*row, f"{sampled[-2]:.1%}", f"{p_values[-1]:.2f}"])
    middle.loglog(COUNTS, 2 / np.sqrt(np.pi * COUNTS), "k:", label="an exact sampler's mean")
    left.set(xlabel="precision ε", ylabel="mean relative error", title="rectangle (dashed) and trapezoid")
    middle.set(xlabel="samples K", ylabel="mean relative error", title="estimation")
    right.set(xlabel="samples K", ylabel="mean p-value", title="χ² adequacy", ylim=(0, 1))
    middle.legend(frameon=False)
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(IMAGES / "turning-bands.png", dpi=90)
    header = [
        "H",
        "α",
        "rectangle: error",
        "rate",
        "trapezoid: error",
        "rate",
        "estimation error, K = 1000",
        "mean p, K = 2000",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
