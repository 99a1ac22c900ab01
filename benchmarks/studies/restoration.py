"""Blind restoration of damaged real images, beside scikit-image, SciPy and GDAL. For docs/methods/conditioning.md.

    python -m benchmarks.studies.restoration FILE...

The middle 256² of each image is damaged in four ways. A ratio is the peer's rms error over ours, so above 1 we do
better. The denoisers are tuned with the truth. The results are drawn beside the truth in restoration.png.
"""

import pathlib
import sys
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import scipy
from rasterio.fill import fillnodata
from skimage import restoration as peer

import jaxfields as jf
from benchmarks.harness import table

NOISE, BLUR, BLUR_NOISE, ZOOM = 1.5, 1.5, 0.1, 3  # noise is in rms steps of one pixel, and blur in pixels


class Trial(NamedTuple):
    restored: jf.Restoration
    peers: list[np.ndarray]
    scored: np.ndarray  # the points that count


def denoising(truth: np.ndarray, random: np.random.Generator) -> Trial:
    noisy = truth + NOISE * random.normal(size=truth.shape)
    peers = [scipy.ndimage.gaussian_filter(noisy, width) for width in np.geomspace(0.4, 4, 12)]
    peers += [peer.denoise_tv_chambolle(noisy, weight=weight) for weight in np.geomspace(0.3, 6, 8)]
    peers += [peer.denoise_nl_means(noisy, 5, 6, h=h, sigma=NOISE) for h in (0.6, 0.9, 1.2, 1.6)]
    return Trial(jf.restore(noisy), peers, np.ones(truth.shape, bool))


def filling(truth: np.ndarray, random: np.random.Generator) -> Trial:
    smooth = scipy.ndimage.gaussian_filter(random.normal(size=truth.shape), 4)
    holes = smooth > np.quantile(smooth, 0.8)
    peers = [peer.inpaint_biharmonic(truth * ~holes, holes), fillnodata(truth * ~holes, ~holes)]
    return Trial(jf.restore(np.where(holes, np.nan, truth), keep_measured=True), peers, holes)


def deblurring(truth: np.ndarray, random: np.random.Generator, known: bool = True) -> Trial:
    blurred = scipy.ndimage.gaussian_filter(truth, BLUR) + BLUR_NOISE * random.normal(size=truth.shape)
    kernel = scipy.ndimage.gaussian_filter(np.pad([[1.0]], 7), BLUR)
    # The peer's FFT wraps round, so it is given a mirrored border.
    theirs = peer.unsupervised_wiener(np.pad(blurred, 32, "symmetric"), kernel, clip=False, rng=0)[0][32:-32, 32:-32]
    return Trial(jf.restore(blurred, deblur=BLUR if known else True), [theirs], np.ones(truth.shape, bool))


def blind_deblurring(truth: np.ndarray, random: np.random.Generator) -> Trial:
    return deblurring(truth, random, known=False)


def zooming(truth: np.ndarray, random: np.random.Generator) -> Trial:
    coarse = truth.reshape(len(truth) // ZOOM, ZOOM, -1, ZOOM).mean((1, 3))
    cubic = scipy.ndimage.zoom(coarse, ZOOM, order=3, mode="reflect", grid_mode=True)
    return Trial(jf.restore(coarse, zoom=ZOOM), [cubic], np.ones(truth.shape, bool))


def scores(truth: np.ndarray, trial: Trial) -> tuple[float, float, float]:
    """The best peer's error over ours, and the share that 95% intervals cover: of all, and of the roughest third."""
    errors = [np.sqrt(np.mean((each - truth)[trial.scored] ** 2)) for each in (trial.restored.mean, *trial.peers)]
    covered = (np.abs(trial.restored.mean - truth) < 1.96 * np.sqrt(trial.restored.variance))[trial.scored]
    roughness = scipy.ndimage.gaussian_filter(scipy.ndimage.laplace(truth) ** 2, 4)[trial.scored]
    return min(errors[1:]) / errors[0], covered.mean(), covered[roughness > np.quantile(roughness, 2 / 3)].mean()


def middle(path: pathlib.Path) -> np.ndarray:
    image = jf.read(path).values
    sides = [min(size, 256) // ZOOM * ZOOM for size in image.shape]
    image = image[
        tuple(slice((size - side) // 2, (size + side) // 2) for size, side in zip(image.shape, sides, strict=True))
    ]
    image = np.where(np.isnan(image), np.nanmean(image), image)
    return (image - image.mean()) / np.diff(image).std()


if __name__ == "__main__":
    paths, tasks = list(map(pathlib.Path, sys.argv[1:])), (denoising, filling, deblurring, blind_deblurring, zooming)
    figure, grid = plt.subplots(len(paths), 6, figsize=(15, 2.5 * len(paths)), layout="constrained", squeeze=False)
    found = []
    for path, axes in zip(paths, grid, strict=True):
        truth = middle(path)
        trials = [task(truth, np.random.default_rng(0)) for task in tasks]
        found.append([scores(truth, trial) for trial in trials])
        images = {path.name: truth} | {
            task.__name__: trial.restored.mean for task, trial in zip(tasks, trials, strict=True)
        }
        for ax, (title, image) in zip(axes, images.items(), strict=True):
            jf.plot.field(image[:96, :96], ax=ax).set(title=title, xticks=[], yticks=[])
        print(path.name, *("{:.2f} {:.0%} {:.0%} |".format(*each) for each in found[-1]), flush=True)
    figure.savefig("restoration.png", dpi=70)
    rows = []
    for task, (ratios, cover, rough) in zip(tasks, np.transpose(found, (1, 2, 0)), strict=True):
        spans = (f"{np.median(each):.0%} ({each.min():.0%} to {each.max():.0%})" for each in (cover, rough))
        rows.append([task.__name__.replace("_", " "), f"{np.median(ratios):.2f}", f"{ratios.min():.2f}", *spans])
    print(table(["task", "median ratio", "least ratio", "95% intervals cover", "in the roughest third"], rows))
