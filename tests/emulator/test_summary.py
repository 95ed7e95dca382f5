import dataclasses
import re

import jax
import numpy as np
import pytest
from emulator.examples import NEW, X, cheap, default, fit_cheaply, known, simulate
from numpy.testing import assert_allclose

from jgp.emulator import verdict
from jgp.emulator.verdict import Evidence, judge


def words(emulator):
    return " ".join(repr(emulator).split())


def test_the_verdict_comes_before_the_parameters():
    text, validation = words(default()), default().validate()
    assert re.search(r"^Emulator of .* Trust .* Error .* Inputs .* Next .* theta .* status", text)
    assert float(re.search(r"About (\S+) in", text)[1]) == pytest.approx(validation.rmse, rel=0.05)


def test_the_shares_are_the_total_sobol_indices(x64):
    assert_allclose(
        verdict.evidence_of(default()).shares,
        default().sensitivity(count=32).total.mean,
        atol=0.02,
    )
    # The variances of the three terms are as 1, 100/4 and 4 × 9.
    linear = fit_cheaply(X, 1e-200 * (X @ [1, 0.5, 3]))
    assert_allclose(verdict.evidence_of(linear).shares, np.array([1, 25, 36]) / 62, atol=0.01)
    assert "x3 58%, x2 40%, x1 2% of the variance" in words(linear)


@pytest.mark.parametrize(
    ("error", "grade", "advice"),
    [(0.01, "good", "Use it"), (0.3, "fair", "add"), (0.7, "poor", "")],
)
def test_the_grade_follows_the_error(error, grade, advice):
    held = known().validate(NEW, simulate(NEW))
    observed = held.mean + 0.3 * held.std * (-1) ** np.arange(len(NEW))
    held = known().validate(NEW, observed)
    found = judge(known(), Evidence(dataclasses.replace(held, baseline=held.rmse / error), None))
    assert (found.grade, advice in found.next) == (grade, True)


def test_noise_is_not_trusted():
    assert "Do not rely on it" in words(fit_cheaply(X, np.random.default_rng(0).normal(size=26)))


def test_a_second_summary_computes_nothing(monkeypatch):
    first = repr(cheap())
    monkeypatch.setattr(verdict, "analyse", pytest.fail)
    monkeypatch.setattr(verdict, "validate", pytest.fail)
    assert repr(cheap()) == first


def test_any_emulator_can_be_printed():
    assert "y is the same in every run" in words(fit_cheaply(X, np.full(26, 3.0)))
    assert "needs at least 3 distinct runs" in words(fit_cheaply(X[:2], [1, 2], capacity=26))
    emulator, seen = fit_cheaply(X, X[:, 0] ** 2), []
    failed = dataclasses.replace(emulator, sampled=emulator.sampled.report(code=1))
    assert "could not be checked. The runs hold NaN" in words(failed)
    rounded = jax.tree.map(lambda leaf: jax.numpy.asarray(np.asarray(leaf)), emulator)
    assert "could not be checked" in words(rounded)
    assert "shape (2, 26, 3)" in words(jax.tree.map(lambda leaf: np.stack([leaf] * 2), emulator))
    jax.jit(lambda: seen.append(words(emulator)))()
    assert seen[0].startswith("Emulator of y")
    assert "Trust Good" in words(emulator)
