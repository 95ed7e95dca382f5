import jax
import numpy as np
import pandas as pd
import pytest
from emulator.examples import (
    NAMES,
    NEW,
    SITES,
    X,
    cheap,
    default,
    fit_cheaply,
    fit_known,
    known,
    kriging,
    named,
    simulate,
)
from numpy.testing import assert_allclose, assert_array_equal

import jgp

MORE, ALL = SITES[26:31], SITES[:31]


def test_an_update_is_a_fit_to_all_the_runs():
    table = pd.DataFrame({"stress": simulate(MORE), **named(MORE), "note": "new"}).iloc[:, ::-1]
    updated, whole = cheap().update(table, table), fit_cheaply(ALL, simulate(ALL))
    assert_array_equal(updated.x, ALL)
    assert_allclose(updated.predict(NEW).mean, whole.predict(NEW).mean, atol=1e-3)
    assert (updated.input_names, updated.output_name, len(cheap().y)) == (NAMES, "stress", 26)


def test_an_update_can_keep_the_draws():
    y = MORE[:2, 0] ** 3 * (2 + MORE[:2, 1])
    updated = default().update(MORE[:2], y, refit=False)
    assert_array_equal(updated.draws["theta"], default().draws["theta"])
    assert np.all(updated.predict(NEW).std.sum() < default().predict(NEW).std.sum())
    assert_allclose(updated.predict(ALL[-12:]).mean[-5:-3], y, rtol=1e-4)


def test_one_run_may_be_a_vector_and_a_number():
    updated = known().update(MORE[0], simulate(MORE)[0])
    expected = kriging(ALL[:27], simulate(ALL[:27]), NEW)[0]
    assert_allclose(updated.predict(NEW).mean, expected, rtol=1e-7)


def test_an_update_works_under_grad():
    def total(y):
        return known().update(MORE, y, refit=False).predict(NEW).mean.sum()

    slopes = [kriging(ALL, unit, NEW)[0].sum() for unit in np.eye(31)[26:]]
    assert_allclose(jax.jit(jax.grad(total))(simulate(MORE)), slopes, atol=1e-4)


def test_noise_must_be_given_for_all_runs_or_none():
    with pytest.raises(jgp.InputError, match="had no noise_variance"):
        known().update(MORE, simulate(MORE), noise_variance=0.1)


def test_a_conflicting_run_is_named():
    with pytest.raises(jgp.InputError, match="Rows 3 and 26"):
        cheap().update(X[3], 99.0)


def test_columns_are_matched_by_name():
    table, expected = pd.DataFrame(named(NEW)), cheap().predict(NEW).mean
    assert_array_equal(cheap().predict(table.iloc[:, ::-1].assign(note="a")).mean, expected)
    assert_allclose(cheap().predict(table.iloc[0, ::-1]).mean, expected[:1])
    with pytest.raises(jgp.InputError, match=r"lacks the columns \['load'\]"):
        cheap().predict(table.drop(columns="load"))
    frame = pd.DataFrame(named(X)).assign(stress=simulate(X))
    fitted = fit_known(frame[list(NAMES)], frame["stress"])
    assert (fitted.input_names, fitted.output_name) == (NAMES, "stress")
    with pytest.raises(jgp.InputError, match="names must differ"):
        fit_known(frame[["load", "load"]], frame["stress"])
