"""How near `likelihood` is to the exact one, and whether its errors are true, on fields that NumPy drew.

Run ``python -m benchmarks.studies.likelihood``, or name some of its sections. It takes about ten minutes.
"""

import itertools
import sys
from collections.abc import Iterator

import jax
import numpy as np
import scipy

import jaxfields as jf
from benchmarks.harness import table

_TORUS, _ALIASES = 1024, 4
_ANGLES = np.pi * np.arange(12) / 12


def _fbf_factor(points: np.ndarray, hurst: float) -> np.ndarray:
    """Of the covariance of the differences from the first point."""
    halves = scipy.spatial.distance.cdist(points, points) ** (2 * hurst) / 2
    return np.linalg.cholesky(halves[1:, :1] + halves[:1, 1:] - halves[1:, 1:])


def _exact_estimates(points: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """The restricted estimate of H from each column, with the scale profiled out."""
    hursts, deviances = np.linspace(0.05, 0.98, 24), []
    for hurst in hursts:
        factor = _fbf_factor(points, hurst)
        squares = (scipy.linalg.solve_triangular(factor, differences, lower=True) ** 2).sum(0)
        deviances.append(2 * np.log(np.diag(factor)).sum() + len(factor) * np.log(squares))
    fine = np.linspace(0.05, 0.98, 4000)
    return fine[scipy.interpolate.CubicSpline(hursts, deviances)(fine).argmin(0)]


def distance(count: int = 30) -> None:
    """The rms distance from the exact restricted estimate of H, beside that estimate's own spread."""
    random, rows = np.random.default_rng(0), []
    masks = {"32², whole": np.ones((32, 32), bool), "37², a quarter missing": random.random((37, 37)) > 0.25}
    for name, mask in (masks | {"1,000 scattered": None}).items():
        points = 32 * random.random((1000, 2)) if mask is None else np.argwhere(mask)
        rows.append([name])
        for hurst in (0.2, 0.5, 0.8):
            differences = _fbf_factor(points, hurst) @ random.normal(size=(len(points) - 1, count))
            exact, found = _exact_estimates(points, differences), []
            for values in np.pad(differences, ((1, 0), (0, 0))).T:
                if mask is None:
                    likelihood = jf.likelihood(values, points=points)
                else:
                    image = np.full(mask.shape, np.nan)
                    image[mask] = values
                    likelihood = jf.likelihood(image)
                found.append(jf.fit(jf.FBF(0.5), likelihood).model.hurst)
            rows[-1].append(f"{np.sqrt(np.mean((np.array(found) - exact) ** 2)):.4f} ({exact.std():.3f})")
    print(table(["data", "H = 0.2", "H = 0.5", "H = 0.8"], rows), flush=True)


def _functions(vector: tuple[float, ...], theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logit, log = (a + b * np.cos(2 * theta) + c * np.sin(2 * theta) for a, b, c in np.reshape(vector, (2, 3)))
    return scipy.special.expit(logit), np.exp(log)


def _aliased_density(vector: tuple[float, ...]) -> np.ndarray:
    """Of an AFBF on the whole numbers: the near aliases one by one, and the rest as white noise."""
    axis, total = 2 * np.pi * np.fft.fftfreq(_TORUS), np.zeros((_TORUS, _TORUS))
    for i, j in itertools.product(range(-_ALIASES, _ALIASES + 1), repeat=2):
        x, y = axis[:, None] + 2 * np.pi * i, axis + 2 * np.pi * j
        hurst, topothesy = _functions(vector, np.arctan2(y, x))
        squares = x * x + y * y
        total += topothesy * np.where(squares > 0, squares, np.inf) ** (-hurst - 1)
    theta = 2 * np.pi * np.arange(4000) / 4000
    hurst, topothesy = _functions(vector, theta)
    edge = (2 * _ALIASES + 1) * np.pi / np.maximum(np.abs(np.cos(theta)), np.abs(np.sin(theta)))
    return total + np.mean(topothesy * edge ** (-2 * hurst) / (2 * hurst)) / (2 * np.pi)


def _images(density: np.ndarray, side: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Crops, far apart, of periodic fields. What the torus lacks is nearly a plane."""
    while True:
        noise = random.normal(size=density.shape) + 1j * random.normal(size=density.shape)
        pair = scipy.fft.fft2(np.sqrt(density) * noise) * 2 * np.pi / _TORUS
        for field, i, j in itertools.product((pair.real, pair.imag), (0, _TORUS // 2), (0, _TORUS // 2)):
            yield field[i : i + side, j : j + side]


def _hurst(model: jf.AFBF) -> jax.Array:
    return model.hurst(_ANGLES)


def _log_topothesy(model: jf.AFBF) -> jax.Array:
    return model.topothesy.log(_ANGLES)


def _bands(result: jf.FitResult) -> np.ndarray:
    """``(h or log c, low or high, angles)``."""
    intervals = result.interval(_hurst), result.interval(_log_topothesy)
    return np.array([[each.low, each.high] for each in intervals])


def coverage(count: int = 120) -> None:
    """How often 95% intervals hold h(θ) and log c(θ), and their width beside that with far more neighbours."""
    family = jf.AFBF(jf.Sigmoid(jf.Fourier(0.0, [0.0])), jf.Exp(jf.Fourier(0.0, [0.0])))
    random, rows = np.random.default_rng(1), []
    for name, vector in {"mild": (0.2, 0.3, 0.1, 0, 0.3, 0.2), "strong": (0.0, 0.8, 0.4, 0, -1.5, 1.0)}.items():
        density, (hurst, topothesy) = _aliased_density(vector), _functions(vector, _ANGLES)
        truth = np.array([hurst, np.log(topothesy)])
        for side, more in ((32, 1024), (256, 96)):
            images = list(itertools.islice(_images(density, side, random), count))
            results = [jf.fit(family, jf.likelihood(image, trend=1)) for image in images]
            bands = np.array([_bands(result) for result in results])
            held = ((bands[:, :, 0] < truth) & (truth < bands[:, :, 1])).mean(2)
            finer = [_bands(jf.fit(family, jf.likelihood(image, trend=1, neighbours=more))) for image in images[:3]]
            width = np.mean(np.diff(bands[:3], axis=2) / np.diff(finer, axis=2))
            shares = [f"{each.mean():.1%} ± {each.std() / count**0.5:.1%}" for each in held.T]
            rows.append([name, f"{side}²", *shares, f"{width:.3f}", sum(not result.converged for result in results)])
    print(table(["anisotropy", "size", "h held", "c held", "width", "unconverged"], rows), flush=True)


def calibration(count: int = 400) -> None:
    """Simulation-based calibration: the true H's rank in its posterior, by quadrature, should be uniform."""
    random, points = np.random.default_rng(2), np.argwhere(np.ones((26, 26)))
    edges, ranks = np.linspace(0.1, 0.9, 81), []
    logs = jax.jit(jax.vmap(lambda hurst, likelihood: likelihood(jf.FBF(hurst)), (0, None)))
    for hurst in random.uniform(0.1, 0.9, count):
        image = np.append(0, _fbf_factor(points, hurst) @ random.normal(size=len(points) - 1)).reshape(26, 26)
        masses = scipy.special.softmax(logs((edges[1:] + edges[:-1]) / 2, jf.likelihood(image, ndim=2)))
        ranks.append(np.interp(hurst, edges, np.append(0, masses.cumsum())))
    print(
        f"Ranks by tenth: {np.histogram(ranks, 10, (0, 1))[0]}; p = {scipy.stats.kstest(ranks, 'uniform').pvalue:.2f}"
    )


def latent() -> None:
    """The largest and the rms relative error of a ``"vecchia"`` plan's variogram, over all pairs of 40² pixels."""
    grid, rows = jf.Grid((40, 40)), []
    points, (first, second) = grid.points().reshape(-1, 2), np.triu_indices(grid.size, 1)
    steps, place = np.unique(points[first] - points[second], axis=0, return_inverse=True)
    afbf = jf.AFBF(jf.Fourier(0.5, [0.2]), jf.Exp(jf.Fourier(0.0, [1.0])))
    for model in (jf.FBF(0.2), jf.FBF(0.8), afbf, jf.Elementary(0.5, 0.3, 0.2)):
        plan = jf.plan(model, grid, method="vecchia")
        factor = np.asarray(jf.from_noise(np.eye(plan.noise_size), model, plan), float).reshape(grid.size, -1)
        covariance = factor.T @ factor
        found = (covariance[first, first] + covariance[second, second]) / 2 - covariance[first, second]
        errors = np.abs(found / np.asarray(model.variogram(steps))[place] - 1)
        rows.append([f"`{model!r}`", f"{errors.max():.1%}", f"{np.sqrt(np.mean(errors**2)):.2%}"])
    print(table(["model", "largest", "rms"], rows), flush=True)


if __name__ == "__main__":
    for section in (distance, coverage, calibration, latent):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
