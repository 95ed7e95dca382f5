"""Counts on a log scale, and SciPy's distributions of every style."""

import functools
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jgp
from jgp.analysis.integration import RULE
from jgp.inputs import Integer
from jgp.inputs.description import as_kind, read_points
from jgp.inputs.distributions import as_measure
from jgp.storage.encoding import decode, encode

RANGES = {"cells": Integer(10, 100_000, log=True), "load": (0, 1)}
NORMAL = stats.Normal(mu=1 / 3, sigma=0.5)
GAMMA = stats.make_distribution(stats.gamma)(a=2.5)
MIXTURE = stats.Mixture([stats.Normal(mu=-4, sigma=0.3), NORMAL + 4], weights=[1 / 3, 2 / 3])
TABLE = stats.rv_discrete(values=([0.5, 1.25, 7], [0.2, 0.7, 0.1]))
LAWS = {
    "standard": stats.Normal(),
    "uniform": stats.Uniform(a=-2, b=1e-3),
    "made": GAMMA,
    "renamed": stats.make_distribution(stats.weibull_min)(c=2),
    "truncated": stats.truncate(NORMAL, lb=0),
    "shifted": 3 - 2 * GAMMA,
    "exponentiated": stats.exp(2 * NORMAL),
    "folded": abs(NORMAL),
    "reciprocal": 1 / (stats.exp(NORMAL) + 1),
    "power": 10**NORMAL,
    "ordered": stats.order_statistic(NORMAL, r=2, n=5),
    "mixture": MIXTURE,
    "binomial": stats.Binomial(n=9, p=0.3),
    "table": TABLE,
    "moved table": TABLE(loc=2),
    "poisson": stats.poisson(3),
}


def simulate(x):
    return np.sin(3 * x["load"]) + 3 / np.sqrt(x["cells"])


@functools.cache
def meshed():
    x = jgp.design.latin_hypercube(18, RANGES)
    return jgp.fit(x, simulate(x), "sqexp-emp", RANGES)


def chances(low, high):
    values = np.arange(low, high + 1)
    return values, np.log((values + 0.5) / (values - 0.5)) / np.log((high + 0.5) / (low - 0.5))


def test_a_count_on_a_log_scale_is_whole_and_serves_every_decade(tmp_path):
    cells = jgp.design.latin_hypercube(20, RANGES)["cells"]
    assert cells.dtype.kind == "i"
    assert np.bincount(np.log10(cells).astype(int)).tolist() == [0, 5, 5, 5, 5]
    meshed().save(tmp_path / "meshed.jgp")
    loaded, x = jgp.load(tmp_path / "meshed.jgp"), jgp.design.sobol(64, RANGES)
    assert loaded.options == meshed().options
    assert_allclose(loaded.predict(x).mean, simulate(x), atol=0.05)
    values, masses = chances(10, 100_000)
    mean = (1 - np.cos(3)) / 3 + masses @ (3 / np.sqrt(values))
    assert loaded.integrate().mean == pytest.approx(mean, abs=0.003)


@pytest.mark.parametrize("high", [2, 16, 129, 10_000])
def test_its_rule_is_its_measure(high):
    nodes, weights = Integer(1, high, log=True).rule(RULE.nodes, RULE.weights)
    values, masses = chances(1, high)
    assert weights @ np.sin(np.log(nodes)) == pytest.approx(masses @ np.sin(np.log(values)), 1e-4)


def test_it_is_positive():
    with pytest.raises(jgp.InputError, match="positive ends"):
        Integer(0, 100, log=True)
    with pytest.raises(jgp.InputError, match="positive whole numbers"):
        meshed().predict({"cells": 0, "load": 0.5})


@pytest.mark.parametrize("name", LAWS)
def test_a_distribution_is_stored_as_data_and_has_its_mean(name):
    law, parts, marks = LAWS[name], {}, np.linspace(0.01, 0.99, 9)
    kind = as_kind(law, name)
    restored = decode(json.loads(json.dumps(encode(kind, parts), allow_nan=False)), {})
    assert restored == kind == pickle.loads(pickle.dumps(kind))
    assert_allclose(restored.quantile(marks), (getattr(law, "ppf", None) or law.icdf)(marks), 1e-13)
    for own in (restored, *as_measure(law, 1)):
        nodes, weights = own.rule(RULE.nodes, RULE.weights)
        assert weights @ nodes == pytest.approx(law.mean(), abs=1e-5)


def test_a_distribution_of_the_users_own_is_a_part():
    class Triangle(stats.rv_continuous):
        def _ppf(self, probability):
            return np.sqrt(probability)

    encode(as_kind(Triangle(a=0, b=1), "x"), parts := {})
    assert list(parts) == ["Triangle"]


def test_a_file_can_name_only_distributions():
    for law in ("ttest_ind", "Add", "List"):
        with pytest.raises(jgp.InputError, match="no distribution"):
            decode(
                {"class": "inputs.Distribution", "fields": {"law": law, "arguments": [1, 2]}}, {}
            )


def test_a_mixture_has_the_range_of_its_tails():
    assert_allclose(as_kind(MIXTURE, "x").ends, MIXTURE.icdf([0.001, 0.999]))


@pytest.mark.parametrize(("name", "values"), [("binomial", range(10)), ("table", TABLE.xk)])
def test_a_discrete_law_keeps_to_its_values(name, values):
    column = jgp.design.latin_hypercube(20, {"a": LAWS[name], "b": 2 * NORMAL + 1})["a"]
    assert_array_equal(np.isin(column, values), True)
    assert column.dtype == np.array(values).dtype
    with pytest.raises(jgp.InputError, match=r"is 1\.5 at row 0"):
        read_points([1.5], "x", (as_kind(LAWS[name], "a"),), None, 1)


def test_several_distributions_in_one_are_refused():
    with pytest.raises(jgp.InputError, match="of its own"):
        as_kind(stats.Normal(mu=[0, 1], sigma=1), "x")
