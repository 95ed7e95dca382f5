"""The papers' formulas in plain NumPy, sharing no code with jgp."""

import numpy as np


def power_exponential(a, b, theta, power=2.0):
    return np.exp(-(np.asarray(theta) * np.abs(a[:, None] - b) ** np.asarray(power)).sum(-1))


def least_squares(matrix, basis, y):
    """β, S and FᵀR⁻¹F (Chen et al., 2.8 and 2.9)."""
    gram = basis.T @ np.linalg.solve(matrix, basis)
    beta = np.linalg.solve(gram, basis.T @ np.linalg.solve(matrix, y))
    residual = y - basis @ beta
    return beta, residual @ np.linalg.solve(matrix, residual), gram


def log_likelihood(kind, matrix, basis, y, shape=0.0, scale=0.0):
    """The profile likelihood exactly, and the other two up to a constant."""
    _, squares, gram = least_squares(matrix, basis, y)
    (n, k), log_determinant = basis.shape, np.linalg.slogdet(matrix)[1]
    if kind == "profile":
        return -(n * np.log(2 * np.pi * squares / n) + n + log_determinant) / 2
    power = (n - k) / 2 + shape
    return -(log_determinant + np.linalg.slogdet(gram)[1]) / 2 - power * np.log(squares / 2 + scale)


def kriging(matrix, basis, y, cross, new_basis, prior=1.0):
    """The mean, the covariance over σ² (Chen et al., 2.10 and 2.11) and S."""
    beta, squares, gram = least_squares(matrix, basis, y)
    weights = np.linalg.solve(matrix, cross.T)
    gap = new_basis.T - basis.T @ weights
    covariance = prior - cross @ weights + gap.T @ np.linalg.solve(gram, gap)
    return new_basis @ beta + weights.T @ (y - basis @ beta), covariance, squares


def grid_moments(log_density, first, second):
    """The means and variances of a two-parameter density, by the rectangle rule."""
    grid = np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)
    values = np.array([log_density(point) for point in grid])
    weights = np.exp(values - values.max())
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.average((grid - mean) ** 2, axis=0, weights=weights)


def central_difference(function, point, step=1e-5):
    point = np.asarray(point, float)
    axes = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + axis) - function(point - axis)) / (2 * step) for axis in axes]
    return np.reshape(slopes, point.shape)


def runs(count=14, seed=0):
    """A well-conditioned problem on the unit square. Up to 16 runs share one compilation."""
    x = np.random.default_rng(seed).random((count, 2))
    return x, simulator(x)


def simulator(x):
    return 3 + np.abs(x[..., 0] - 0.4) * 2 + np.sin(6 * x[..., 1])


SQUARE = np.array([[0.0, 1.0], [0.0, 1.0]])
