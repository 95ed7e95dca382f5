"""A study's integrals, advanced in step, against each integral alone."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jgp
from jgp.quadrature import Assia, Integrator
from jgp.quadrature.together import run_together
from jgp.study import Integrals, run

METHOD, SINES = Assia(n0=10, n_top=12, estimator="mc"), jgp.problems.sines


@pytest.mark.parametrize("memory", [0, 2**28])
def test_each_run_ends_as_it_would_alone_and_f_is_called_once_a_round(memory, x64):
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return np.column_stack([SINES(x), x[:, 0]])

    runs = [Integrator(SINES.bounds, 90, METHOD, key) for key in range(3)]
    run_together(runs, counted, 4, memory)
    results = [one.result() for one in runs]
    assert sum(sizes) == sum(result.evaluations for result in results)
    assert len(sizes) <= max(result.iterations for result in results) + 1
    for key, result in enumerate(results):
        alone = jgp.integrate(counted, SINES.bounds, 90, METHOD, key)
        assert_allclose(result.x, alone.x, rtol=1e-12)
        assert_allclose([result.value, result.std_error], [alone.value, alone.std_error], 1e-10)


@pytest.mark.parametrize("raises", [False, True])
def test_a_replicate_that_fails_takes_no_other_with_it(raises):
    def holed(x):
        if raises and (x[:, 0] < 0.01).any():
            raise ValueError("too low")
        return np.where(x[:, 0] < 0.01, np.nan, SINES(x))

    with pytest.warns(jgp.JgpWarning, match="failed"):
        rows = run({"f": Integrals(holed, 60, bounds=SINES.bounds)}, METHOD, 12)
    whole, is_ok = run({"f": Integrals(SINES, 60)}, METHOD, 12), rows["status"] == "ok"
    assert 0 < is_ok.sum() < 12
    assert all("at x = [0.00" in cause for cause in rows.failures["cause"])
    assert_allclose(rows["value"][is_ok], whole["value"][is_ok], atol=1e-12)


def test_on_an_accelerator_the_name_splits_several_regions_and_the_class_one(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jgp.quadrature.rounds, "first_request", lambda *_: None)
    batches = [Integrator(SINES.bounds, 2000, one)._method.batch for one in ("assia", Assia())]
    assert batches == [6, 1]
