"""The picture of docs/conventions.md."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfields as jf
from benchmarks.harness import IMAGES
from jaxfields import plot

KEY, GRID = jax.random.key(2), jf.Grid((256, 256))


def conventions() -> None:
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
    for ax, degrees in zip(axes, (0, 30, 90), strict=True):
        theta = np.radians(degrees)
        plot.field(jf.sample(KEY, jf.Elementary(0.2, theta, 0.1), GRID), ax=ax)
        ax.set(title=f"angle = {degrees}°", xlabel="axis 1", ylabel="axis 0")
        ax.arrow(128, 128, 70 * np.sin(theta), 70 * np.cos(theta), width=3, color="orange")
    figure.savefig(IMAGES / "conventions.png", dpi=90)


if __name__ == "__main__":
    conventions()
