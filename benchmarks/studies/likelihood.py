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


def _links(model: jf.AFBF) -> jax.Array:
    return jax.numpy.stack([model.hurst.logit(_ANGLES), model.topothesy.log(_ANGLES)])


def _information(density: np.ndarray, slopes: np.ndarray, side: int) -> np.ndarray:
    """Fisher's, exactly, for the contrasts of an image that ignore a plane."""
    pixels = np.argwhere(np.ones((side, side)))
    lags = tuple(np.subtract.outer(axis, axis) for axis in pixels.T)

    def matrix(spectrum: np.ndarray) -> np.ndarray:
        return scipy.fft.fft2(spectrum).real[lags]

    plane = np.column_stack([np.ones(len(pixels)), pixels])
    precision = np.linalg.inv(matrix(density))
    solved = precision @ plane
    precision -= solved @ np.linalg.solve(plane.T @ solved, solved.T)
    products = [precision @ matrix(slope) for slope in slopes]
    return np.array([[np.sum(a * b.T) for a in products] for b in products]) / 2


def _bounds(vector: tuple[float, ...], sides: tuple[int, ...]) -> list[np.ndarray]:
    """The Cramér–Rao errors of `_links`, by NumPy alone.

    The information is exact at 32² and 64². Beyond, it is the quadratic in the side that passes through those, and
    whose leading term is Whittle's limit.
    """
    density = _aliased_density(vector)
    slopes = np.array([_aliased_density(tuple(vector + step)) - density for step in 1e-5 * np.eye(6)]) / 1e-5
    limit = np.einsum("aij,bij->ab", slopes / density, slopes / density) / density.size / 2
    small, large = (_information(density, slopes, side) - limit * side**2 for side in (32, 64))
    waves = np.kron(np.eye(2), np.column_stack([_ANGLES**0, np.cos(2 * _ANGLES), np.sin(2 * _ANGLES)]))
    informations = [limit * side**2 + small + (large - small) * (side - 32) / 32 for side in sides]
    return [np.sqrt(np.diag(waves @ np.linalg.solve(each, waves.T))).reshape(2, -1) for each in informations]


def coverage(count: int = 160, sides: tuple[int, ...] = (32, 64, 128, 256)) -> None:
    """How often 95% bands hold h(θ) and c(θ), and their median width over the Cramér–Rao bound's."""
    family = jf.AFBF(jf.Sigmoid(jf.Fourier(0.0, [0.0])), jf.Exp(jf.Fourier(0.0, [0.0])))
    random, rows = np.random.default_rng(1), []
    for name, vector in {"mild": (0.2, 0.3, 0.1, 0, 0.3, 0.2), "strong": (0.0, 0.8, 0.4, 0, -1.5, 1.0)}.items():
        density, truth = _aliased_density(vector), np.array(_functions(vector, _ANGLES))
        for side, bound in zip(sides, _bounds(vector, sides), strict=True):
            images = itertools.islice(_images(density, side, random), count)
            results = [jf.fit(family, jf.likelihood(image, ndim=2, trend=1)) for image in images]
            bands = np.array([[result.band(each, _ANGLES) for each in ("hurst", "topothesy")] for result in results])
            held = ((bands[:, :, 2] < truth) & (truth < bands[:, :, 3])).mean(2)
            widths = np.median([result.interval(_links).stderr for result in results], axis=0) / bound
            shares = [f"{each.mean():.1%} ± {each.std() / count**0.5:.1%}" for each in held.T]
            unconverged = sum(not result.converged for result in results)
            rows.append([name, f"{side}²", *shares, *(f"{each:.3f}" for each in widths.mean(1)), unconverged])
    print(table(["anisotropy", "size", "h held", "c held", "h's width", "c's width", "unconverged"], rows), flush=True)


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
