"""Coverage, efficiency, power, and flexible and local fits, for docs/methods/fitting.md.

Name sections to run only those.
"""

import itertools
import sys
import warnings

import jax
import numpy as np
import scipy.ndimage

import jaxfields as jf
from benchmarks.harness import table

THETA = np.pi * ((np.arange(180) + 0.5) / 180 - 0.5)
START = jf.AFBF(jf.Fourier(0.5, [0.0]), jf.Fourier(1.0, [0.0]))


def draws(model: jf.Model, shape: tuple[int, ...], n: int, seed: int) -> np.ndarray:
    return np.asarray(jf.sample(jax.random.key(seed), model, jf.Grid(shape), n))


def summary(errors: np.ndarray, half_widths: np.ndarray) -> str:
    return f"{errors.mean():+.4f} ± {errors.std():.4f}, {np.mean(np.abs(errors) < half_widths):.1%}"


def estimators(count: int = 400) -> None:
    """Bias ± spread, and the coverage of 95% intervals."""
    rows = []
    for shape in ((1024,), (128, 128)):
        for seed, hurst in enumerate((0.2, 0.5, 0.8)):
            samples, row = draws(jf.FBF(hurst), shape, count, seed), ["×".join(map(str, shape)), hurst]
            for method in ("variations", "whittle"):
                found = np.array([(e.hurst, e.stderr) for e in (jf.estimate_hurst(x, method=method) for x in samples)])
                row.append(summary(found[:, 0] - hurst, 1.96 * found[:, 1]))
            results = (jf.fit(jf.FBF(0.5), jf.empirical_variogram(x)) for x in samples)
            found = np.array([(result.model.hurst, result.stderr.hurst) for result in results])
            rows.append([*row, summary(found[:, 0] - hurst, 1.96 * found[:, 1])])
    print(table(["size", "H", "variations", "Whittle", "`fit` of `FBF`"], rows), end="\n\n", flush=True)


def bands(count: int = 100) -> None:
    """Pointwise coverage of the bands for h and c, and the size of the test of fit."""
    rows = []
    holes = np.random.default_rng(0).random((128, 128)) < 0.1
    holes[30:65, 20:55] = True
    for seed, hurst in enumerate((0.2, 0.5, 0.8)):
        model = jf.AFBF(jf.Fourier(hurst, [0.1]))
        samples, truth = draws(model, (128, 128), count, 10 + seed), np.asarray(model.hurst(THETA))
        for label, missing in (("complete", False), ("with holes", holes)):
            results = [jf.fit(START, jf.empirical_variogram(np.where(missing, np.nan, x))) for x in samples]
            h, c = (np.array([result.band(name, THETA) for result in results]) for name in ("hurst", "topothesy"))
            covered = f"{np.mean((c[:, 2] < 1) & (c[:, 3] > 1)):.1%}"
            rejected = f"{np.mean([result.p_value < 0.05 for result in results]):.1%}"
            rows.append([hurst, label, summary(h[:, 0] - truth, h[:, 3] - h[:, 0]), covered, rejected])
    print(table(["mean H", "data", "h(θ)", "c(θ) covered", "fit rejected at 5%"], rows), end="\n\n", flush=True)


def cramer_rao_bound(model: jf.AFBF, size: int, side: int = 128, aliases: int = 12) -> float:
    """The root mean square error in h that Whittle's information allows, for first-order series of h and log c."""

    def harmonics(theta: np.ndarray) -> np.ndarray:
        return np.stack([theta**0, np.cos(2 * theta), np.sin(2 * theta)])

    axis = 2 * np.pi * ((np.arange(side) + 0.5) / side - 0.5)
    frequencies = (axis[:, None] + 1j * axis[side // 2 :]).ravel()
    density, slopes = np.zeros(len(frequencies)), np.zeros((6, len(frequencies)))
    for i, j in np.ndindex(2 * aliases + 1, 2 * aliases + 1):
        alias = frequencies + 2 * np.pi * (i - aliases + 1j * (j - aliases))
        term = np.abs(alias) ** (-2 * np.asarray(model.hurst(np.angle(alias))) - 2)
        density += term
        slopes += term * np.concatenate(
            [-2 * np.log(np.abs(alias)) * harmonics(np.angle(alias)), harmonics(np.angle(alias))]
        )
    # Beyond those aliases the sum is an integral, the same at every frequency.
    edge, hurst = (
        np.pi * (2 * aliases + 1) / np.maximum(abs(np.cos(THETA)), abs(np.sin(THETA))),
        np.asarray(model.hurst(THETA)),
    )
    tail = edge ** (-2 * hurst) / (4 * np.pi * hurst * len(THETA))
    slopes += (np.concatenate([-(2 * np.log(edge) + 1 / hurst) * harmonics(THETA), harmonics(THETA)]) @ tail)[:, None]
    scores = slopes / (density + tail.sum())
    covariance = np.linalg.inv(scores @ scores.T * (size / side) ** 2)
    return float(np.sqrt(np.diag(covariance)[:3] @ [1, 0.5, 0.5]))


def efficiency(count: int = 150) -> None:
    model = jf.AFBF(jf.Fourier(0.5, [0.2 * np.cos(0.8)], [0.2 * np.sin(0.8)]))
    observed = [jf.empirical_variogram(x) for x in draws(model, (512, 512), count, 20)]
    bound, truth, rows = cramer_rao_bound(model, 512), np.asarray(model.hurst(THETA)), []
    for weighting in ("auto", "robust"):
        errors = np.array([jf.fit(START, each, weighting=weighting).model.hurst(THETA) for each in observed]) - truth
        rms = np.sqrt(np.mean(errors**2))
        rows.append([weighting, f"{np.abs(errors).mean():.4f}", f"{rms:.4f}", f"{rms / bound:.2f}"])
    header = ["weighting", "mean absolute error", "root mean square", f"over the bound, {bound:.4f}"]
    print(table(header, rows), end="\n\n", flush=True)


def isotropy(count: int = 400) -> None:
    """How often the test rejects at 5%."""
    rows = []
    for seed, (hurst, swing) in enumerate([(0.2, 0.0), (0.5, 0.0), (0.8, 0.0), (0.5, 0.1)], start=30):
        images = draws(jf.AFBF(jf.Fourier(hurst, [0.0]), jf.Fourier(1.0, [swing])), (128, 128), count, seed)
        rows.append([hurst, swing, f"{np.mean([jf.isotropy_test(x).p_value < 0.05 for x in images]):.1%}"])
    print(table(["H", "a, in c = 1 + a cos 2θ", "rejected, 128²"], rows), end="\n\n", flush=True)


def flexible(count: int = 6) -> None:
    """Fields with 8 random steps of h and c."""
    errors, covered = [], []
    for seed in range(count):
        random = np.random.default_rng(100 + seed)
        breaks = np.sort(random.uniform(-np.pi / 2, np.pi / 2, 8))
        model = jf.AFBF(jf.Steps(breaks, random.uniform(0.2, 0.8, 8)), jf.Steps(breaks, random.uniform(0.5, 2, 8)))
        band = jf.fit_flexible(jf.empirical_variogram(draws(model, (512, 512), 1, 100 + seed)[0])).band("hurst", THETA)
        truth = np.asarray(model.hurst(THETA))
        errors.append(np.abs(band.value - truth).mean())
        covered.append(np.mean((band.low < truth) & (truth < band.high)))
    row = [f"{np.mean(errors):.3f}", f"{np.max(errors):.3f}", f"{np.mean(covered):.0%}"]
    print(table(["mean absolute error in h", "worst field", "angles within the band"], [row]), end="\n\n", flush=True)


def local(count: int = 3) -> None:
    """The mean absolute errors of `fit_local`'s maps, on fields of 512²."""
    x, y = np.mgrid[0:512, 0:512] / 511
    cases = {
        "all four vary": (0.3 + 0.4 * x, 1 + np.cos(4 * x * y) + y, 0.2 + 0.3 * y, 1 + x),
        "narrow and rough": (0.2 + 0 * x, np.pi * (y - 0.5), 0.1 + 0 * x, 1 + 0 * x),
        "narrow and smooth": (0.8 + 0 * x, np.pi * (y - 0.5), 0.1 + 0 * x, 1 + 0 * x),
        "wide": (0.5 + 0.2 * np.sin(5 * y), 2 * x * y, 1 + 0 * x, 1 + 0 * x),
    }
    grid, rows = jf.Grid(x.shape), []
    for seed, (name, (hurst, angle, half_width, scale)) in enumerate(cases.items(), start=200):
        errors = []
        images = draws(jf.LAFBF(hurst, angle, half_width, scale), grid.shape, count, seed)
        for image, refine in itertools.product(images, (False, True)):
            model = jf.fit_local(image, refine=refine)
            places = [x * (len(model.hurst) - 1), y * (len(model.hurst) - 1)]
            maps = np.array([model.hurst, model.half_width, model.scale])
            found = [scipy.ndimage.map_coordinates(values, places, order=1) for values in maps]
            turn = np.angle(np.exp(2j * (np.asarray(model.orientation(grid)) - angle)), deg=True) / 2
            errors.append(np.abs([turn, found[0] - hurst, found[1] - half_width, found[2] / scale - 1]).mean((1, 2)))
        pairs = np.reshape(errors, (-1, 2, 4)).mean(0).T
        styles = "{:.1f}°", "{:.3f}", "{:.3f}", "{:.0%}"
        rows.append([name, *(" → ".join(map(style.format, pair)) for style, pair in zip(styles, pairs, strict=True))])
    print(table(["field", "angle", "H", "half-width", "scale"], rows), flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The data look like")
    for section in (estimators, bands, efficiency, isotropy, flexible, local):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
