"""Counts the spot detector's false alarms on plain fields, and runs it on the mammogram in JAXFIELDS_DATA."""

import os
import pathlib

import jax
import numpy as np
import scipy

import jaxfields as jf
from benchmarks.harness import table

TEXTURES = {"white noise": jf.Exponential(0.01), "H = 0.3": jf.FBF(0.3), "H = 0.7": jf.FBF(0.7)}
RADII = (3, 10, 40)


def count_peaks(fields: np.ndarray, radius: int, threshold: float) -> np.ndarray:
    """The spots in each field, counted apart from the detector, which would calibrate itself anew for each."""
    distances = np.hypot(*np.indices((2 * int(radius * 2**0.5) + 1,) * 2) - int(radius * 2**0.5))
    disc, ring = distances <= radius, (distances > radius) & (distances <= radius * 2**0.5 + 1e-9)
    contrasts = scipy.signal.fftconvolve(fields, [disc / disc.sum() - ring / ring.sum()], "valid", axes=(1, 2))
    tallest = scipy.ndimage.maximum_filter(contrasts, (1, 2 * radius + 1, 2 * radius + 1), mode="nearest")
    return np.sum((contrasts == tallest) & (contrasts > threshold), axis=(1, 2))


def false_alarms(asked: float = 0.5) -> str:
    rows = []
    for seed, (name, model) in enumerate(TEXTURES.items()):
        fields = np.asarray(jf.sample(jax.random.key(seed), model, jf.Grid((256, 256)), n=800))
        thresholds = jf.detect_spots(fields[0], model, RADII, false_alarms=asked * len(RADII)).thresholds
        counts = [count_peaks(fields, *test) for test in zip(RADII, thresholds, strict=True)]
        rows.append([name, asked, *(f"{count.mean():.2f} ± {scipy.stats.sem(count):.2f}" for count in counts)])
    return table(["texture", "asked", *(f"found at radius {radius}" for radius in RADII)], rows)


def mammogram(path: pathlib.Path) -> str:
    """With the image's own model: what is found in it, in its negative, and in Gaussian fields of that model."""
    image, report, rows = jf.read(path).values, jf.analyze(path), []
    fields = np.asarray(jf.sample(jax.random.key(0), report.model, jf.Grid(image.shape), n=100))
    fields = fields + report.nugget**0.5 * np.random.default_rng(0).standard_normal(fields.shape, np.float32)
    for radius in (5, 10, 20):
        bright, dark = (jf.detect_spots(sign * image, report.model, radius, nugget=report.nugget) for sign in (1, -1))
        plain = count_peaks(fields, radius, bright.thresholds[0]).mean()
        rows.append([radius, f"{bright.thresholds[0]:.1f}", len(bright.radii), len(dark.radii), f"{plain:.2f}"])
    return table(["radius", "threshold", "bright spots", "dark spots", "in the model's fields"], rows)


if __name__ == "__main__":
    print(false_alarms())
    if folder := os.environ.get("JAXFIELDS_DATA"):
        print(mammogram(pathlib.Path(folder) / "mammogram_roi_512.png"))
