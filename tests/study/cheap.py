"""Sources and methods that cost little, for the tests here and the processes that they start."""

import numpy as np

import jgp
from jgp.study import Fit, Simulations

BOX = np.array([[0.0, 2.0], [-1.0, 3.0]])
MODEL = jgp.Model(jgp.kernels.SquaredExponential(), likelihood="profile", predictor="normal")
MODE = jgp.inference.Mode(2, use_prior=False, tolerance=1e-10)


def waves(x):
    return np.sin(3 * x[:, 0]) + np.abs(x[:, 1])


def scattered(key):
    return np.random.default_rng(key).uniform(*BOX.T, (12, 2))


def mean(x, y, x_test):
    return np.full(len(x_test), y.mean()), np.full(len(x_test), y.std())


def nearest(x, y, x_test):
    return y[np.argmin(np.sum((x_test[:, None] - x) ** 2, axis=2), axis=1)]


def theta(emulator):
    return {"theta": emulator.draws["theta"][0, 0]}


SOURCE = Simulations(waves, scattered, 16, bounds=BOX)
KRIGING = Fit(model=MODEL, inference=MODE, record=theta)


def assert_same(first, second, tolerance=0.0):
    """Equal but for time, and for evaluations if rounding may move a search's last step."""
    assert set(first.columns) == set(second.columns)
    for name in set(first.columns) - {"seconds", "evaluations" if tolerance else ""}:
        if first[name].dtype.kind == "f":
            np.testing.assert_allclose(first[name], second[name], rtol=tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(first[name], second[name], err_msg=name)
