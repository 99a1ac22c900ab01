"""The README's first picture. Its second is that of `jaxfields demo`."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfields as jf
from benchmarks.harness import IMAGES

if __name__ == "__main__":
    key, pixels, square = jax.random.key(0), jf.Grid((256, 256)), jf.Grid((256, 256), 1 / 256)
    truth = jf.AFBF(jf.Fourier(0.5, cos=[0.2]), jf.Exp(jf.Fourier(0.0, sin=[1.0])))
    local = jf.LAFBF(0.2, lambda x: 2 * x[..., 1] - 1, 0.15)
    images = {
        "AFBF": jf.sample(key, truth, pixels),
        "Elementary": jf.sample(key, jf.Elementary(0.2, 0.6, 0.3), pixels),
        "OperatorScaling": jf.sample(key, jf.OperatorScaling((0.2, 0.4), 0.6), square),
        "LAFBF": jf.sample(key, local, jf.plan(local, square, precision=0.01)),
    }
    start = jf.AFBF(jf.Fourier(0.4, cos=[0.0]), jf.Exp(jf.Fourier(0.0, cos=[0.0])))
    result, degrees = jf.fit(start, jf.likelihood(images["AFBF"])), np.linspace(-90, 90, 181)
    figure, axes = plt.subplot_mosaic("abcd;hhtt", figsize=(12, 6.2), layout="constrained")
    for panel, (title, image) in zip("abcd", images.items(), strict=True):
        jf.plot.field(image, ax=axes[panel]).set(title=title, xticks=[], yticks=[])
    for panel, name in zip("ht", ("hurst", "topothesy"), strict=True):
        ax = jf.plot.angle_function(result, name, ax=axes[panel])
        ax.lines[0].set_label("fitted to the AFBF above, with its 95% band")
        ax.plot(degrees, getattr(truth, name)(np.radians(degrees)), "k--", linewidth=1, label="truth")
    axes["h"].set_ylim(0.2, 0.8)
    axes["h"].legend(frameon=False, loc="lower center")
    figure.savefig(IMAGES / "front.png", dpi=80)
