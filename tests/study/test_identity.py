import functools

import jax
import numpy as np
import pytest

import jgp
from jgp.study import Fit
from jgp.study.identity import describe, differences


def scaled(factor):
    return lambda x: factor * x


def power(x, exponent=1):
    return x**exponent


class Counting:
    def __init__(self, factor):
        self.factor, self.calls = factor, 0

    def __call__(self, x):
        self.calls += 1
        return self.factor * x


@pytest.mark.parametrize(
    "make",
    [
        scaled,
        Counting,
        lambda value: Counting(value).__call__,
        lambda value: scaled(np.full(2000, 1.0) + (np.arange(2000) == 999) * value),
        lambda value: jax.jit(scaled(value)),
        lambda value: lambda x, factor=value: factor * x,
        lambda value: (lambda x: x + 1) if value == 1 else (lambda x: x - 1),
        lambda value: functools.partial(power, exponent=value),
        lambda value: jgp.problems.genz("gaussian", 2, value),
        lambda value: Fit(model=jgp.Model(jgp.kernels.Matern(jgp.priors.LogBeta(value)))),
        lambda value: Fit("sqexp-emp", inference=jgp.inference.Mode(value)),
        lambda value: Fit(model=jgp.Model(trend=jgp.model.CustomTrend(scaled(value)))),
    ],
)
def test_equal_things_agree_and_others_differ(make):
    assert describe(make(1)) == describe(make(1))
    assert differences(describe(make(1)), describe(make(2)))


def test_counters_and_logs_are_no_part_of_a_function():
    calls, log, counting = 0, [], Counting(2)

    def function(x):
        nonlocal calls
        calls += 1
        log.append(x)
        return counting(x) if x else function(1)

    before = describe(function)
    function(0)
    assert describe(function) == before


def test_no_description_holds_an_address():
    for name in jgp.PRESETS:
        assert "0x" not in str(describe(Fit(name, record=lambda em: [lambda: 1 for _ in em])))
