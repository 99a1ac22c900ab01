"""How well defects are found and mended, and how often clean data raise an alarm, for docs/methods/roughness.md.

Real images are read from the folder that JAXFIELDS_DATA names, if it is set.
"""

import os
import pathlib
import warnings

import numpy as np

import jaxfields as jf
from benchmarks.harness import table
from tests.analysis.fields import paths, surface

RANDOM = np.random.default_rng(0)
REAL = (
    *("mammogram_roi_512.png", "tibia_roi_128_uint16.png", "CT_small.dcm", "gabilan_mesa.tif"),
    *("matrix-3.txt", "matrix-4.txt", "example_ps.tiff"),
)
SHAPE = (256, 256)


def scars():
    added = np.zeros(SHAPE)
    for row, column in RANDOM.integers(0, 200, (12, 2)):
        added[row, column : column + 50] = RANDOM.choice([-10, 10])
    return added


def spikes(count, height):
    added = np.zeros(SHAPE)
    added.flat[RANDOM.choice(added.size, count, replace=False)] = height * RANDOM.choice([-1, 1], count)
    return added


# Heights are in units of the clean image's rms step between pixels.
DEFECTS = {
    "line offsets of 0.7": ("line-offsets", lambda: 0.7 * RANDOM.normal(size=(SHAPE[0], 1))),
    "12 scars of 10": ("scars", scars),
    "3 spikes of 100": ("spikes", lambda: spikes(3, 100)),
    "5% spikes of 10": ("spikes", lambda: spikes(3277, 10)),
}


def hurst(image):
    return float(jf.estimate_hurst(image).hurst)


def detection(count=20):
    clean, rows = [surface(seed, 0.7, SHAPE) for seed in range(count)], []
    truths = np.array([hurst(image) for image in clean])
    for name, (kind, defect) in DEFECTS.items():
        marred = [image + defect() for image in clean]
        named = sum([notice.kind for notice in jf.find_defects(image)] == [kind] for image in marred)
        mend = jf.level_lines if kind == "line-offsets" else jf.mask_outliers
        shifts = ([hurst(step(image)) for image in marred] - truths for step in (np.asarray, mend))
        rows.append((name, f"{named} of {count}", *(f"{shift.mean():+.3f}" for shift in shifts)))
    return table(("defect", "named", "shift in H", "after mending"), rows)


def clean_images(count):
    """Of any roughness, some blurred, stretched, noisy, rounded or holed."""
    for seed in range(count):
        if seed % 10 == 0:  # a law's spectrum is kept, and costs more than a draw
            shape = tuple(RANDOM.choice([48, 64, 128, 200], 2))
            law = RANDOM.uniform(0.05, 0.95), shape, *(RANDOM.choice(each) for each in ([0, 0, 1], [1, 1, 8], [0, 1]))
        image = surface(seed, *law) + RANDOM.choice([0, 0, 0.5]) * RANDOM.normal(size=shape)
        image = (image * 2).round() if seed % 4 == 0 else image
        yield np.where(RANDOM.random(shape) < 0.2 * (seed % 3 == 0), np.nan, image)


def real_tiles(side=64):
    for name in REAL if "JAXFIELDS_DATA" in os.environ else ():
        values = jf.read(pathlib.Path(os.environ["JAXFIELDS_DATA"], name)).values
        tiles = np.lib.stride_tricks.sliding_window_view(values, (side, side))[:: side // 2, :: side // 2]
        yield from [values, *tiles.reshape(-1, side, side)]


def alarmed(data):
    """By a defect, or by being taken for a stack."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return bool(jf.find_defects(data) or caught)


def false_alarms(count=1000):
    series = paths(0, np.linspace(0.05, 0.95, count), 512)
    sets = {"simulated images": clean_images(count), "series": series, "real images and their tiles": real_tiles()}
    alarms = {name: [alarmed(each) for each in data] for name, data in sets.items()}
    return table(("clean data", "alarms"), [(name, f"{sum(each)} of {len(each)}") for name, each in alarms.items()])


if __name__ == "__main__":
    print(detection(), false_alarms(), sep="\n\n")
