"""The accuracy of the orientation and roughness estimators at 512², for docs/methods/orientation.md."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfields as jf
from benchmarks.harness import IMAGES, table
from jaxfields.analysis.orientation.cone import estimate_cone
from jaxfields.analysis.orientation.tensor import estimate_orientation, local_orientation
from jaxfields.analysis.roughness.local_hurst import local_hurst
from jaxfields.plot.local import hurst_map, orientation

GRID = jf.Grid((512, 512), 1 / 512)
ACROSS = GRID.points()[..., 1]
ANGLES = np.radians([0, 30, -30, 45, -45, 90])


def degrees_apart(a, b):
    return np.degrees(np.abs((np.asarray(a) - b + np.pi / 2) % np.pi - np.pi / 2))


def damaged(image):
    """Tilted, and with a tenth of the pixels, a disc and a corner missing."""
    i, j = np.indices(image.shape)
    holes = (np.random.default_rng(0).random(image.shape) < 0.1) | (np.hypot(i - 200, j - 300) < 90) | (i + j < 200)
    return np.where(holes, np.nan, image + image.std() * i / 50)


def elementary_fields():
    plan, rows = jf.plan(jf.FBF(0.5), GRID, method="bands"), []
    cases = [(hurst, width) for hurst in (0.2, 0.5, 0.8) for width in (0.15, 0.5)] + [(0.5, 1.0)]
    for case, (hurst, width) in enumerate(cases):
        errors = []
        for index, angle in enumerate(ANGLES):
            image = np.asarray(jf.sample(jax.random.key(6 * case + index), jf.Elementary(hurst, angle, width), plan))
            whole, holed, cone = estimate_orientation(image), estimate_orientation(damaged(image)), estimate_cone(image)
            coherency = np.sinc(2 * width / np.pi)
            angles = [degrees_apart(found.angle, angle) for found in (whole, holed, cone)]
            others = whole.coherency - coherency, holed.coherency - coherency, cone.half_width - width
            errors.append([*angles, *others, whole.hurst - hurst])
        worst = np.abs(errors).max(0)
        pairs = [cell for k in range(3) for cell in (f"{worst[k]:.2f}°", f"{worst[3 + k]:.3f}")]
        rows.append((hurst, width, *pairs, f"{worst[6]:.2f}"))
    header = "H", "δ", "angle", "coherency", "angle, damaged", "coherency, damaged", "cone's angle", "cone's δ", "hurst"
    return table(header, rows)


def local_fields():
    angle, hurst = ACROSS - 0.5, 0.2 + 0.6 * ACROSS
    cases = {
        "`LAFBF`, H = 0.3": (jf.LAFBF(0.3, angle, 0.15), angle, 0.3),
        "`LAFBF`, H = 0.3, hard window": (jf.LAFBF(0.3, angle, 0.15, window="hard"), angle, 0.3),
        "conformal `Warped`, H = 0.3": (jf.Warped.conformal(jf.Elementary(0.3, 0, 0.15), [-0.5, 0, 1]), angle, 0.3),
        "`MBF`, h from 0.2 to 0.8": (jf.MBF(hurst), None, hurst),
    }
    rows, images = [], []
    for name, (model, angle, hurst) in cases.items():
        images.append([jf.sample(jax.random.key(seed), model, GRID) for seed in range(4)])
        turned = "" if angle is None else f"{max(median_error(image, angle) for image in images[-1]):.1f}°"
        rows.append((name, turned, f"{max(np.abs(local_hurst(image) - hurst).mean() for image in images[-1]):.3f}"))
    figure, axes = plt.subplots(1, 4, figsize=(12, 2.9), layout="constrained")
    orientation(images[0][0], strokes=12, ax=axes[0])
    orientation(images[2][0], strokes=12, ax=axes[1])
    axes[2].imshow(images[3][0], cmap="gray")
    hurst_map(local_hurst(images[3][0]), ax=axes[3])
    for ax, title in zip(axes, ("LAFBF", "Warped", "MBF", "its measured Hurst index"), strict=True):
        ax.set(title=title, xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig(IMAGES / "local-fields.png", dpi=72)
    return table(("field", "median error of the angle", "mean error of the Hurst map"), rows)


def median_error(image, angle):
    return np.median(degrees_apart(local_orientation(image).angle, angle))


if __name__ == "__main__":
    print(elementary_fields(), local_fields(), sep="\n\n")
