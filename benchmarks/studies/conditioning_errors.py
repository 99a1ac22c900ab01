"""The errors of conditioning's approximations, against the dense formulas in NumPy float64.

Run it with `python -m benchmarks.studies.conditioning_errors`. Errors of the mean are in units of the
prediction's standard deviation, and those of the variance are relative. Each is the largest over the points.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.spatial

import jaxfields as jf
from benchmarks.harness import table
from jaxfields.conditioning.dense.points import Simulation
from jaxfields.conditioning.observations import KrigingData, observe

HURSTS = (0.2, 0.5, 0.9)


def dense(hurst, targets, points, values, noise=0.0):
    """Ordinary kriging of an FBF, from the system with a Lagrange multiplier."""

    def bordered(x):
        return np.vstack([-(scipy.spatial.distance.cdist(points, x) ** (2 * hurst)) / 2, np.ones(len(x))])

    matrix = np.column_stack([bordered(points), np.append(np.ones(len(points)), 0)])
    matrix[np.diag_indices(len(points))] += noise
    right = bordered(targets)
    weights = scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix, overwrite_a=True), right)
    return values @ weights[:-1], -(weights * right).sum(0)


@functools.cache
def field(hurst, size):
    return np.asarray(jf.sample(jax.random.key(0), jf.FBF(hurst), jf.Grid((size, size))), np.float64)


def errors(result, chosen, mean, variance):
    got_mean, got_variance = (np.ravel(part)[chosen] for part in result)
    worst = np.abs(got_mean - mean) / np.sqrt(variance), np.abs(got_variance / variance - 1)
    return " / ".join(f"{error.max():.0e}" for error in worst)


def image(hurst, size, missing, noise=0.0):
    random, grid = np.random.default_rng(0), jf.Grid((size, size))
    values = np.where(missing, np.nan, field(hurst, size) + np.sqrt(noise) * random.normal(size=grid.shape))
    points, known = grid.points().reshape(-1, 2), ~missing.ravel()
    chosen = random.choice(np.flatnonzero(~known | (noise > 0)), 500, replace=False)
    result = jf.krige(jf.FBF(hurst), grid, values, nugget=noise)
    return errors(result, chosen, *dense(hurst, points[chosen], points[known], values.ravel()[known], noise))


def scattered(hurst):
    random, grid = np.random.default_rng(0), jf.Grid((512, 512))
    nodes, chosen = np.split(random.choice(grid.size, 4000, replace=False), 2)
    points, values = grid.points().reshape(-1, 2), field(hurst, 512).ravel()[nodes]
    result = jf.krige(jf.FBF(hurst), grid, values, points=points[nodes])
    return errors(result, chosen, *dense(hurst, points[chosen], points[nodes], values))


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
    return f"0 / {np.abs(np.square(samples).sum(0).ravel() / variance - 1).max():.0e}"


def main():
    hole = np.zeros((104, 104), bool)
    hole[20:84, 20:84] = True
    speckle = np.random.default_rng(1).random((84, 84)) < 0.2
    cases = {
        "64×64 hole in 104² pixels": lambda hurst: image(hurst, 104, hole),
        "a fifth of 84² pixels missing at random": lambda hurst: image(hurst, 84, speckle),
        "the same, with `nugget=1`": lambda hurst: image(hurst, 84, speckle, 1.0),
        "2000 values, 512² grid": scattered,
        "samples: 100 values between the nodes of 32²": lambda hurst: extension(hurst, 0),
        "samples: the same, up to 16 pixels outside": lambda hurst: extension(hurst, 16),
    }
    rows = [[name, *map(case, HURSTS)] for name, case in cases.items()]
    print(table(["mean / variance", *(f"H = {hurst}" for hurst in HURSTS)], rows))


if __name__ == "__main__":
    main()
