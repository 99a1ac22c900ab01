"""Independent references, and ways to read a sampler's law without Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
from jax.flatten_util import ravel_pytree

import jaxfields as jf


def gamma_factor(hurst):
    return np.pi / (hurst * scipy.special.gamma(2 * hurst) * np.sin(np.pi * hurst))


def cone_variogram(hurst, start, end, lags):
    """The variogram for c = 1 on [start, end], by the incomplete beta function."""
    lags = np.asarray(lags, float)

    def primitive(angle):  # of |sin|^2H
        turns = np.round(angle / np.pi)
        rest = angle - np.pi * turns
        part = np.sign(rest) * scipy.special.betainc(hurst + 0.5, 0.5, np.sin(rest) ** 2) / 2
        return scipy.special.beta(hurst + 0.5, 0.5) * (turns + part)

    cusp = np.arctan2(-lags[..., 0], lags[..., 1])
    integral = primitive(end - cusp) - primitive(start - cusp)
    return gamma_factor(hurst) / 2 * integral * np.linalg.norm(lags, axis=-1) ** (2 * hurst)


def quad_variogram(hurst, topothesy, lag, breaks=()):
    """The variogram for two Python functions of angle, by adaptive quadrature."""

    def integrand(theta):
        h = hurst(theta)
        return gamma_factor(h) * topothesy(theta) * abs(lag[0] * np.cos(theta) + lag[1] * np.sin(theta)) ** (2 * h)

    points = (np.array([np.arctan2(-lag[0], lag[1]), *breaks]) + np.pi / 2) % np.pi - np.pi / 2
    return scipy.integrate.quad(integrand, -np.pi / 2, np.pi / 2, points=points, epsrel=1e-11, limit=500)[0] / 2


def sampler_covariance(model, plan):
    """The exact covariance of a plan's samples, over flattened points, from the Jacobian in the noise."""
    _, pull_back = jax.vjp(lambda noise: jf.from_noise(noise, model, plan).ravel(), jnp.zeros(plan.noise_size))
    (rows,) = jax.jit(jax.vmap(pull_back))(jnp.eye(plan.domain.size))
    rows = np.asarray(rows, np.float64)
    return rows @ rows.T


def pair_variogram(covariance):
    """Half the variance of the difference between each pair of points."""
    variance = np.diag(covariance)
    return (variance[:, None] + variance[None, :]) / 2 - covariance


def flat_points(plan):
    return plan.domain.points().reshape(-1, plan.domain.ndim)


def pair_lags(plan):
    points = flat_points(plan)
    return points[:, None] - points[None, :]


def model_covariance(model, plan):
    points = flat_points(plan)
    return np.asarray(model.covariance(points[:, None], points[None, :]), np.float64)


def all_lags(grid):
    """Every non-zero lag of a 2-D grid, up to sign, in physical units."""
    rows, columns = grid.shape
    i, j = np.mgrid[0:rows, 1 - columns : columns]
    return np.stack([i, j], axis=-1)[(i > 0) | (j > 0)] * np.array(grid.spacing)


def assert_gradient_matches_differences(function, tree, step=1e-6, rtol=1e-5):
    """Compare the reverse-mode gradient of a scalar function with central differences. Use it in float64."""
    flat, unravel = ravel_pytree(tree)
    value_and_gradient = jax.jit(jax.value_and_grad(lambda flat: function(unravel(flat))))
    differences = [
        (value_and_gradient(flat + move)[0] - value_and_gradient(flat - move)[0]) / (2 * step)
        for move in step * np.eye(len(flat))
    ]
    scale = np.abs(differences).max()
    assert scale > 0
    np.testing.assert_allclose(value_and_gradient(flat)[1], differences, rtol=rtol, atol=rtol * scale)


def assert_calibrated(estimates, errors, truth):
    """Independent estimates are centred on the truth, and their stated errors match their scatter.

    Each check allows 4 of its own standard errors, and 15% of the scatter for what asymptotic theory leaves out.
    """
    estimates, errors = np.asarray(estimates, float), np.asarray(errors, float)
    scatter, count = estimates.std(ddof=1), len(estimates)
    assert abs(estimates.mean() - truth) < scatter * (0.15 + 4 / np.sqrt(count))
    assert abs(np.log(np.sqrt(np.mean(errors**2)) / scatter)) < 0.15 + 4 / np.sqrt(2 * count)


def lapack_ranks(function, *args):
    """The ranks of the first operands of the LAPACK calls that a function lowers to: 2, unless they are batched."""
    calls = [line for line in jax.jit(function).lower(*args).as_text().splitlines() if "custom_call @lapack" in line]
    return {call.split(" : (tensor<")[-1].split(">")[0].count("x") for call in calls}


# For a test that traces a parameter on purpose, with a plan that has no ranges.
traces_with_no_ranges = pytest.mark.filterwarnings("ignore:.*which jit or vmap traces")
