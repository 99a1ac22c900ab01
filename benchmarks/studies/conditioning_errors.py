"""The errors of conditioning's approximations, against the dense formulas in NumPy float64.

Run it with `python -m benchmarks.studies.conditioning_errors`. Errors of the mean are in units of the
prediction's standard deviation, and those of the variance are relative. Each is the rms, and then the largest.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.spatial

import jaxfields as jf
from benchmarks.harness import table
from jaxfields.conditioning.dense.points import Simulation
from jaxfields.conditioning.observations import KrigingData, observe

HURSTS, SIDE = (0.2, 0.5, 0.9), 76


def dense(hurst, targets, points, values, noise=0.0):
    """Ordinary kriging of an FBF, from the system with a Lagrange multiplier."""

    def bordered(x):
        return np.vstack([-(scipy.spatial.distance.cdist(points, x) ** (2 * hurst)) / 2, np.ones(len(x))])

    matrix = np.column_stack([bordered(points), np.append(np.ones(len(points)), 0)])
    matrix[np.diag_indices(len(points))] += noise
    right = bordered(targets)
    weights = scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix, overwrite_a=True), right)
    return values @ weights[:-1], -(weights * right).sum(0)


def extension(hurst, margin):
    """The samples' exact variance, from the linear map that conditions them, for 100 values off a 32² grid."""
    model, grid = jf.FBF(hurst), jf.Grid((32, 32))
    points = np.random.default_rng(0).uniform(-margin, 31 + margin, (100, 2))
    plan = jf.plan(model, grid, method="cholesky")
    simulation = Simulation.of(model, grid, plan, observe(grid, KrigingData.of(grid, np.zeros(100), points)))
    basis = jnp.eye(plan.noise_size + 200)
    fields = jf.from_noise(basis[:, :-200], model, plan).reshape(len(basis), -1)
    samples, _ = jax.jit(Simulation.condition)(simulation, model, fields, basis[:, -200:].reshape(-1, 2, 100))
    variance = dense(hurst, grid.points().reshape(-1, 2), points, np.zeros(100))[1]
    return f"{np.abs(np.square(samples).sum(0).ravel() / variance - 1).max():.0e}"


def sparse(model, grid, points, noise):
    """The errors at the unknown nodes, for a field that NumPy drew. With no ``points``, the image has holes."""
    random, nodes = np.random.default_rng(0), grid.points().reshape(-1, 2)
    missing = (np.abs(nodes - [30, 40]) < 10).all(1) | (random.random(grid.size) < 0.03)
    sites = np.vstack([nodes[~missing], nodes[missing]] if points is None else [points, nodes])
    count = len(sites) - (missing.sum() if points is None else grid.size)
    with jax.enable_x64(True):
        if points is None:
            lags, steps = np.indices((2 * SIDE, 2 * SIDE)).transpose(1, 2, 0) - SIDE, sites.astype(int).T
            variogram = np.asarray(model.variogram(1.0 * lags))[tuple(steps[:, :, None] - steps[:, None] + SIDE)]
        else:
            variogram = np.asarray(model.variogram(sites[:, None] - sites))
    # A large common variance stands for the unknown mean.
    covariance = variogram[:, :1] + variogram[:1] - variogram + 100 * variogram.max()
    covariance[np.diag_indices(count)] += noise
    factor = scipy.linalg.cholesky(covariance + 1e-9 * np.eye(len(sites)), lower=True, overwrite_a=True)
    drawn = factor[:, :count] @ random.normal(size=count)
    if points is None:
        image = np.full(grid.size, np.nan)
        image[~missing] = drawn[:count] - drawn[0]
        mean, variance = (np.ravel(part)[missing] for part in jf.krige(model, grid, image.reshape(grid.shape)))
    else:
        mean, variance = map(np.ravel, jf.krige(model, grid, drawn[:count] - drawn[0], points=points, nugget=noise))
    exact = (factor[count:, count:] ** 2).sum(1)
    misses = (mean + drawn[0] - drawn[count:]) / np.sqrt(exact), variance / exact - 1
    return [
        f"{np.sqrt(np.mean(miss**2)):{form}} ({np.abs(miss).max():{form}})"
        for miss, form in zip(misses, (".2f", ".1%"), strict=True)
    ]


def main():
    image, coarse = jf.Grid((SIDE, SIDE)), jf.Grid((30, 30), 2.7)
    points = np.random.default_rng(1).uniform(0, 80, (6000, 2))
    points = points[np.hypot(*(points - 40).T) > 12][:5100]
    cases = {
        "Holes, `FBF(0.9)`": (jf.FBF(0.9), image, None, 0),
        "Holes, `AFBF` with h from 0.2 to 0.8": (jf.AFBF(jf.Fourier(0.5, [0.3])), image, None, 0),
        "Holes, `Matern` with lengths 20 and 2": (jf.Matern(1.5, (20.0, 2.0), angle=0.5), image, None, 0),
        "Scattered, `FBF(0.3)`": (jf.FBF(0.3), coarse, points, 0),
        "Scattered, `FBF(0.8)` with a nugget of 100": (jf.FBF(0.8), coarse, points, 100),
        "Scattered, `Gaussian(5)` with a nugget of 0.1": (jf.Gaussian(5.0), coarse, points, 0.1),
        "Holes, a cone of half-width 0.4": (jf.Elementary(0.5, 0.5, 0.4), image, None, 0),
        "Holes, `OperatorScaling`": (jf.OperatorScaling((0.2, 0.6), 0.7), image, None, 0),
    }
    print(table(["case", "mean", "variance"], ([name, *sparse(*case)] for name, case in cases.items())), flush=True)
    rows = [[margin, *(extension(hurst, margin) for hurst in HURSTS)] for margin in (0, 16)]
    print(table(["pixels outside the grid", *(f"H = {hurst}" for hurst in HURSTS)], rows))


if __name__ == "__main__":
    main()
