import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jgp
from jgp import problems
from jgp.quadrature import Assia, IntegrandError, Integrator

SAVED = Path(__file__).parent / "version1.npz"
RUN = problems.pole.bounds, 200, "assia-mc"


class Counted:
    def __init__(self, f=problems.pole):
        self.f, self.calls = f, []

    def __call__(self, x):
        y = self.f(x)
        self.calls.append(x.copy())
        x[:] = np.nan  # a simulator may write over its input
        return y

    @property
    def points(self):
        return np.concatenate(self.calls)


def test_points_come_in_batches_and_never_twice():
    result = jgp.integrate(f := Counted(), *RUN)
    assert_array_equal(f.points, result.x)
    assert_array_equal(problems.pole(result.x), result.y)
    assert len(np.unique(f.points, axis=0)) == result.evaluations
    assert len(f.calls) <= result.iterations + 1


def test_a_box_with_few_numbers_in_it_repeats_none_and_keeps_off_its_faces():
    bounds = [[1e15, 1e15 + 1]] * 2
    result = jgp.integrate(f := Counted(lambda x: 1 + 0 * x[:, 0]), bounds, *RUN[1:])
    assert len(np.unique(f.points, axis=0)) == len(f.points)
    assert 1e15 < f.points.min() < f.points.max() < 1e15 + 1
    assert result.value == pytest.approx(1)


def test_the_integral_of_one_is_the_volume():
    result = jgp.integrate(lambda x: np.ones((len(x), 1), int), [[0, 2], [0, 3]], *RUN[1:])
    assert_allclose([result.value, result.mean, result.std_error], [6, 1, 0], atol=1e-14)


def test_a_run_told_in_pieces_and_restarted_gives_the_same_result(tmp_path):
    Integrator(*RUN).save(path := tmp_path / "run")
    while not (integrator := Integrator.load(path)).done:
        x = integrator.ask()[::-1][:7]
        integrator.tell(np.char.mod("%.11e", x).astype(float), problems.pole(x))
        integrator.save(path)
    assert integrator.result().interval() == jgp.integrate(problems.pole, *RUN).interval()
    assert integrator.ask().shape == (0, 2)


def test_a_file_of_version_1_resumes():
    """It holds `auto` on the chirp with a budget of 80, mid-round, with no memory of probes."""
    integrator = Integrator.load(SAVED)
    assert len(integrator.x) == 30
    result = integrator.run(f := Counted(problems.chirp))
    assert len(f.points) == 50
    assert abs(result.value - problems.chirp.integral) < 1e-5


def test_a_released_run_of_assia_ends_as_it_would_have():
    result = Integrator.load(SAVED.with_stem("version1-assia")).run(problems.pole)
    assert_allclose([result.value, result.evaluations], [1.6112394077307177, 193], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The error bar cannot be trusted")  # Its variance is infinite.
def test_a_released_run_in_two_inputs_resumes_without_the_oblique_memory():
    integrator = Integrator.load(SAVED.with_stem("version1-square"))
    told = integrator.x
    result = integrator.run(f := Counted())
    assert len(told) + len(f.points) == 200
    assert set(map(tuple, told)) < set(map(tuple, result.x))
    assert abs(result.value - problems.pole.integral) < 0.005


@pytest.mark.parametrize("raises", [False, True])
def test_a_failure_names_its_point_and_loses_nothing(raises):
    expected = jgp.integrate(problems.pole, *RUN)
    bad = expected.x[77]

    def fragile(x):
        if raises and np.any(x == bad):
            raise ZeroDivisionError
        return np.where(np.any(x == bad, axis=1), np.nan, problems.pole(x))

    with pytest.raises(IntegrandError, match=str(bad[0])) as caught:
        jgp.integrate(fragile, *RUN)
    integrator, kept = caught.value.integrator, len(caught.value.integrator.y)
    assert_array_equal(caught.value.point, bad)
    assert kept >= 77
    assert integrator.run(f := Counted()).value == expected.value
    assert len(f.points) == expected.evaluations - kept


NAMED = {"rate": jgp.inputs.Log(0.1, 10), "metal": jgp.inputs.Category(["tin", "gold"])}


def of_names(x):
    return np.log(x["rate"]) ** 2 + (x["metal"] == "gold")


@pytest.mark.parametrize("bounds", [NAMED, {"rate": (0.1, 10), "metal": (0, 1)}])
def test_a_run_with_names_resumes_with_them(bounds, tmp_path):
    expected = jgp.integrate(of_names, bounds, *RUN[1:])
    with pytest.raises(IntegrandError, match=r"at rate = .*, metal = ") as caught:
        jgp.integrate(lambda x: np.where(x["rate"] > 8, np.nan, of_names(x)), bounds, *RUN[1:])
    caught.value.integrator.save(path := tmp_path / "run")
    assert Integrator.load(path).run(of_names).value == expected.value
    assert caught.value.integrator.run(of_names).value == expected.value


def test_a_file_of_version_2_resumes():
    result = Integrator.load(SAVED.with_stem("version2")).run(of_names)
    assert abs(result.value - np.log(10) ** 2 / 3 - 0.5) < 4 * result.std_error
    assert result.std_error < result.value / 10


def test_a_distribution_must_be_given_again(tmp_path):
    laws = [stats.expon(), jgp.priors.Normal(1.0, 2.0)]
    integrator = Integrator(None, *RUN[1:], distribution=laws)
    result = integrator.run(lambda x: x.sum(axis=1))
    assert abs(result.value - 2) < 0.2
    integrator.save(path := tmp_path / "run")
    assert Integrator.load(path, distribution=laws).result().value == result.value
    for wrong in None, laws[::-1]:
        with pytest.raises(jgp.InputError, match="distribution"):
            Integrator.load(path, distribution=wrong)


def test_damaged_files_and_foreign_points_are_refused(tmp_path):
    for content in b"", b"x,y\n", SAVED.read_bytes()[:-200]:
        (path := tmp_path / "run").write_bytes(content)
        with pytest.raises(jgp.InputError, match="not a saved jgp integrator"):
            Integrator.load(path)
    with pytest.raises(jgp.InputError, match="still wanted"):
        Integrator(*RUN).tell([0.5, 0.5], [1.0])
    with pytest.raises(jgp.InputError, match="no result"):
        Integrator(*RUN).result()
    with pytest.raises(jgp.InputError, match="written in JAX"):
        jax.jit(lambda key: jgp.integrate(np.asarray, *RUN, key))(0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [[1, 0], [0, 1]]}, "low must be below high"),
        ({"bounds": None}, "bounds or a distribution"),
        ({"budget": 2}, "at least 4"),
        ({"budget": 10**9}, "at most"),
        ({"method": "gasp"}, "method must be"),
        ({"method": Assia(n0=300)}, "more than the budget"),
        ({"tolerance": -1}, "positive"),
        ({"tolerance": [1, 2]}, "2 entries"),
        ({"f": lambda x: x.T}, r"shape \(2, 20\) for 20 points"),
        ({"f": lambda x: 1.0}, "one row"),
        ({"f": lambda x: 1j * x[:, 0]}, "complex"),
        ({"f": 3}, "must be a function"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = dict(zip(["f", "bounds", "budget", "method"], [problems.pole, *RUN], strict=True))
    with pytest.raises(jgp.InputError, match=message):
        jgp.integrate(**arguments | changes)


def test_a_key_gives_the_same_integral_in_another_process():
    call = "jgp.integrate(jgp.problems.cusp, [(0, 1)] * 2, 60, 'assia-mc', key=3).value"
    command = [sys.executable, "-c", f"import jgp; print(float({call}))"]
    assert float(subprocess.run(command, capture_output=True, check=True).stdout) == eval(call)
