"""The exact restricted likelihood and exact draws, by dense NumPy algebra and closed forms."""

import itertools

import numpy as np
import scipy


def sites(shape, spacing=1.0):
    return np.indices(shape).reshape(len(shape), -1).T * np.asarray(spacing, float)


def fbf_covariance(points, hurst, scale=1.0):
    """Up to terms that a level takes away."""
    return -(scale**2) * scipy.spatial.distance.cdist(points, points) ** (2 * hurst) / 2


def contrasts(points, degree=0):
    """An orthonormal basis of what is orthogonal to the polynomials."""
    centred = (points - points.mean(0)) / np.ptp(points, axis=0).max()
    powers = [p for p in itertools.product(range(degree + 1), repeat=points.shape[1]) if sum(p) <= degree]
    terms = np.stack([np.prod(centred**p, axis=1) for p in powers], axis=1)
    return scipy.linalg.qr(terms)[0][:, len(powers) :]


def restricted_log_likelihood(values, points, covariance, degree=0):
    known = ~np.isnan(values)
    basis = contrasts(points[known], degree)
    factor = np.linalg.cholesky(basis.T @ covariance[np.ix_(known, known)] @ basis)
    white = scipy.linalg.solve_triangular(factor, basis.T @ values[known], lower=True)
    return -np.log(np.diag(factor)).sum() - (white @ white + len(white) * np.log(2 * np.pi)) / 2


def information(points, covariance_of, parameters, degree=0):
    """Fisher's, by central differences of the covariance."""
    basis = contrasts(points, degree)
    inverse = np.linalg.inv(basis.T @ covariance_of(parameters) @ basis)
    changes = [
        inverse @ basis.T @ (covariance_of(parameters + step) - covariance_of(parameters - step)) @ basis / 2e-5
        for step in 1e-5 * np.eye(len(parameters))
    ]
    return np.array([[np.sum(a * b.T) / 2 for a in changes] for b in changes])


def draws(seed, points, covariance, count):
    """``(count, n)``, with mean 0 over the points."""
    basis = contrasts(points)
    factor = basis @ np.linalg.cholesky(basis.T @ covariance @ basis)
    return np.random.default_rng(seed).normal(size=(count, len(points) - 1)) @ factor.T
