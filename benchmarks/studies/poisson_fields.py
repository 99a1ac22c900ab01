"""Draws docs/images/poisson.png: fractional Poisson fields on their way to the Gaussian limit."""

import jax
import matplotlib.pyplot as plt

import jaxfields as jf
from benchmarks.harness import IMAGES


def main():
    figure, axes = plt.subplots(1, 3, figsize=(8.4, 3.2), layout="constrained")
    for axis, intensity in zip(axes, (0.002, 0.05, 2.0), strict=True):
        field = jf.sample(jax.random.key(0), jf.FractionalPoisson(0.4, intensity), jf.Grid((256, 256)))
        axis.imshow(field, cmap="gray", interpolation="nearest")
        axis.set_title(f"H = 0.4, intensity {intensity:g}")
        axis.set_axis_off()
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / "poisson.png", dpi=95)


if __name__ == "__main__":
    main()
