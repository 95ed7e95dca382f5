"""The default model on the kinds of simulator that invite a sure and wrong answer."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

import jgp

# Whether a few of so many short chains agree is a matter of rounding, which differs by machine.
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

SQUARE = [(0, 1), (0, 1)]
X = qmc.LatinHypercube(2, optimization="random-cd", rng=0).random(32)
NEW = np.random.default_rng(1).random((256, 2))
DENSE = qmc.Sobol(2, rng=0).random(2**16)


def fit(f, x=X, **options):
    """All sizes share one compilation."""
    return jgp.fit(x, f(*x.T) if callable(f) else f, bounds=SQUARE, capacity=32, **options)


def scores(emulator, f, points=NEW):
    """The normalised RMSE and the coverage."""
    prediction, truth = emulator.predict(points), f(*points.T)
    (low, high), square = prediction.interval(), np.mean((prediction.mean - truth) ** 2)
    return np.sqrt(square) / truth.std(), np.mean((low <= truth) & (truth <= high))


def smooth(a, b):
    return np.sin(4 * a) + b**2 + a * b


def overflow(a, b):
    return np.maximum(smooth(a, b) - 0.8, 0)


CUT_OFF = {
    "floor": overflow,
    "power": lambda a, b: overflow(a, b) ** 2,
    "ceiling": lambda a, b: -1e9 * np.maximum(smooth(a, b), 0.7),
    "both": lambda a, b: 1e-6 * np.clip(3 * a + b * b - 1, 0, 2),
}


@pytest.mark.parametrize("name", CUT_OFF)
@pytest.mark.slow
def test_an_output_that_is_cut_off_is_predicted_as_well_as_a_smooth_one(name):
    f = CUT_OFF[name]
    emulator, truth = fit(f), f(*DENSE.T)
    error, coverage = scores(emulator, f)
    assert (error < 0.01, coverage > 0.9) == (True, True)
    floor, ceiling = emulator.origin.limits
    assert np.isfinite([floor, ceiling]).any()
    paths = emulator.sample(0, NEW[:16], 8)
    assert floor <= paths.min() <= paths.max() <= ceiling
    integral = emulator.integrate()
    assert abs(integral.mean - truth.mean()) < 4 * integral.std_error < 0.1 * truth.std()


@pytest.mark.slow
def test_the_rest_of_the_library_respects_a_floor(tmp_path):
    emulator = fit(overflow)
    prediction = emulator.predict([[0.98, 0.02], [0.4, 0.9]])
    assert prediction.quantile(0.999)[0] == 0
    np.testing.assert_allclose(prediction.cdf(0.0), [1, 0], atol=1e-6)
    np.testing.assert_array_equal(prediction.cdf(-1e-9), 0)
    assert prediction.log_prob(0.0)[0] == pytest.approx(0, abs=1e-6)
    for validation in emulator.validate(), emulator.validate(NEW, overflow(*NEW.T)):
        assert (validation.concerns, validation.coverage > 0.9) == ((), True)
        assert np.abs(validation.normal_scores).max() < 4
    grid = overflow(*np.meshgrid(*[(np.arange(300) + 0.5) / 300] * 2))
    exact = [grid.mean(axis).var() / grid.var() for axis in (0, 1)]
    np.testing.assert_allclose(emulator.sensitivity().first_order.mean, exact, atol=0.02)
    assert np.all(smooth(*jgp.design.augment(emulator, 3).T) > 0.6)
    emulator.save(tmp_path / "floor.jgp")
    loaded = jgp.load(tmp_path / "floor.jgp")
    np.testing.assert_array_equal(loaded.predict(NEW).mean, emulator.predict(NEW).mean)


def test_a_run_below_the_floor_takes_it_away():
    emulator = fit(overflow, X[:31])
    kept = emulator.update(X[31], overflow(*X[31]), refit=False)
    assert kept.origin.limits.tolist() == [0, np.inf]
    with pytest.warns(jgp.JgpWarning, match="took 0 for a limit|too narrow") as caught:
        passed = emulator.update([0.98, 0.02], -1.0, refit=False)
    assert "took 0 for a limit" in str(caught[0].message)
    assert passed.predict([0.98, 0.02]).mean < 0


def test_the_ties_of_a_symmetric_design_are_no_limit():
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 8), np.linspace(0, 1, 4)), -1).reshape(-1, 2)
    emulator = fit(lambda a, b: 1 + a * b * (2 + a), grid)  # 1 along two edges, less beyond
    assert np.isinf(emulator.origin.limits).all()
    assert emulator.predict([-0.1, 0.5]).mean == pytest.approx(0.905, abs=0.01)


@pytest.mark.parametrize(
    ("f", "most"),
    [
        (lambda a, b: (a + b**2 > 0.7) * (1 + a * b), 0.7),
        (lambda a, b: 1.0 * (a > 0.6) + 2.0 * (b > 0.7), 0.7),
        # Nearly all of its variance lies in a corner that holds a run or two.
        (lambda a, b: np.exp(-40 * (a - b**2) ** 2 - 8 * b) * (a > 0.1), 1),
        (lambda a, b: a + 2 * np.exp(-50 * ((a - 0.8) ** 2 + (b - 0.8) ** 2)), 0.7),
    ],
    ids=["jump", "levels", "tail", "peak"],
)
@pytest.mark.slow
def test_piles_and_flat_regions_do_not_ruin_the_mean(f, most):
    with warnings.catch_warnings(record=True, action="always") as said:
        emulator = fit(f)
    error, coverage = scores(emulator, f)
    assert error < most
    assert coverage > 0.7 or said
    assert error < 0.1 or "Good" not in str(emulator)
    assert emulator.predict(NEW).mean.max() < 2 * f(*DENSE.T).max()


@pytest.mark.parametrize(
    "f",
    [lambda a, b: np.exp(-(20 + 15 * a) / (1 + b)), lambda a, b: -1 / (1.1 + a - b) ** 3],
    ids=["rate", "deflection"],
)
def test_a_corner_far_beyond_the_largest_run(f):
    emulator, corner = fit(f), f(0.0, 1.0)
    assert abs(corner) > 4 * np.abs(emulator.y).max()
    prediction, integral = emulator.predict([0.0, 1.0]), emulator.integrate()
    assert abs(prediction.mean - corner) < min(4 * prediction.std, 0.2 * abs(corner))
    assert abs(integral.value - f(*DENSE.T).mean()) < 4 * integral.std_error


@pytest.mark.parametrize(
    "f",
    [
        lambda a, b: (1 - np.exp(-3 * a)) * (2 - b),
        lambda a, b: np.exp(4 * a) - 9 * b,
        lambda a, b: np.where(a > 1, 0.5 * (a - 1) ** 2, 0) + a + b,
    ],
    ids=["saturating", "growing", "bending where no run is"],
)
def test_beyond_the_runs_the_intervals_hold(f):
    assert scores(fit(f), f, NEW * [0.25, 1] + [1, 0])[1] > 0.9


def test_an_expectation_under_a_normal_input():
    laws = [stats.norm(0, 1), stats.uniform(0, 1)]
    x = np.column_stack([special.ndtri(X[:, 0]), X[:, 1]])
    emulator = jgp.fit(x, np.exp(-0.7 * x[:, 0]) + x[:, 1], bounds=[(-3, 3), (0, 1)])
    integral = emulator.integrate(distribution=laws)
    assert abs(integral.value - np.exp(0.7**2 / 2) - 0.5) < 3 * integral.std_error < 0.02


def test_noise_added_to_a_skewed_output_has_one_size_everywhere():
    truth = np.exp(4 * X[:, 0] + X[:, 1])
    emulator = fit(truth + 40 + 3 * np.random.default_rng(0).standard_normal(32))
    spread = emulator.predict([[0.2, 0.5], [0.8, 0.5]]).std
    assert np.all((spread > 2) & (spread < 5.5))


SITES = np.repeat([[0.1, 0.2], [0.5, 0.8], [0.9, 0.4]], 10, axis=0)
FAILED = np.concatenate([np.arange(10) < count for count in (1, 5, 9)]) * 1.0


def test_tied_replicates_of_a_stochastic_simulator_count():
    means = [fit(FAILED, SITES, key=key).predict(SITES[::10]).mean for key in range(8)]
    np.testing.assert_allclose(np.mean(means, axis=0), [0.1, 0.5, 0.9], atol=0.13)
    model = jgp.Model(jgp.kernels.SquaredExponential(1e4), nugget=0.1)  # independent sites
    shrunk = 0.5 + np.array([-0.4, 0, 0.4]) / (1 + 0.1 / 10)
    np.testing.assert_allclose(fit(FAILED, SITES, model=model).predict(SITES[::10]).mean, shrunk)


@pytest.mark.parametrize("replicates", [2, 8])
@pytest.mark.parametrize("rise", [4.0, 1.0], ids=["mostly zero at one end", "low everywhere"])
@pytest.mark.slow
def test_the_mean_of_replicated_counts_is_not_biased(rise, replicates):
    def rate(a, b):
        return np.exp(rise * (a - 0.6) - b)

    x, ratios = np.repeat(DENSE[: 128 // replicates], replicates, axis=0), []
    for seed in range(3):
        y = np.random.default_rng(seed).poisson(rate(*x.T))
        with warnings.catch_warnings(action="ignore"):  # Noise rules these runs, as it says.
            emulator = jgp.fit(x, y, bounds=SQUARE)
        ratios += [
            emulator.predict(x, include_nugget=own).mean.mean() / y.mean() for own in (False, True)
        ]
    assert 0.7 < min(ratios) < max(ratios) < 1.3
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_without_its_noise_a_prediction_is_of_the_mean_of_many_runs():
    x = np.repeat(X[:8], 4, axis=0)
    emulator = fit(np.exp(5 * x[:, 0] + 0.6 * np.random.default_rng(0).standard_normal(32)), x)
    runs = emulator.sample(0, X[:2], 20_000, include_nugget=True)
    many = emulator.predict(X[:2], include_nugget=False).mean
    np.testing.assert_allclose(many, runs.mean(axis=0), rtol=0.04)
    assert np.all(many > 1.02 * np.median(runs, axis=0))


@pytest.mark.filterwarnings("ignore:Its intervals are too narrow")  # on some of the designs
def test_a_steep_corner_that_is_no_power_law_has_a_wider_interval():
    def steep(a, b):
        return 1 + a + np.exp(7 * a * b - 4)

    designs = [0.92 * qmc.LatinHypercube(2, rng=seed).random(32) for seed in range(6)]
    corners = [fit(steep, x).predict([0.97, 0.97]) for x in designs]
    assert np.median([abs(one.mean - steep(0.97, 0.97)) / one.std for one in corners]) < 2


def test_runs_on_the_flank_of_a_sharp_feature_are_no_suspects():
    y = smooth(*X.T)
    nearest = np.argsort(np.linalg.norm(X - X[7], axis=1))[:2]
    y[nearest] += [2.0, 0.8]
    with warnings.catch_warnings(action="ignore"):  # Its other doubts are in order.
        assert len(fit(y).validate().suspect_runs) == 0


def test_a_level_with_one_run_is_doubted():
    x = {"a": X[:, 0], "metal": ["gold", *np.resize(["tin", "lead"], 31)]}
    with pytest.warns(jgp.JgpWarning, match="'gold' of metal has 1"):
        emulator = jgp.fit(x, np.sin(3 * X[:, 0]))
    assert "Use it with care. A level needs 3 runs" in str(emulator)


def test_a_polynomial_is_recovered():
    def rosenbrock(a, b):
        return 100 * (4 * b - 2 - (4 * a - 2) ** 2) ** 2 + (3 - 4 * a) ** 2

    designs = [qmc.LatinHypercube(2, rng=seed).random(22) for seed in range(9)]
    assert np.median([scores(fit(rosenbrock, x), rosenbrock)[0] for x in designs]) < 0.01


def test_the_intervals_cover_on_a_real_function():
    """Currin's function, over eight designs."""

    def currin(a, b):
        return jgp.problems.currin(np.column_stack([a, b]))

    designs = [qmc.LatinHypercube(2, rng=seed).random(25) for seed in range(8)]
    emulators = [fit(currin, x) for x in designs]
    assert np.mean([scores(one, currin)[1] for one in emulators]) > 0.9
    halves = [one.predict(NEW).interval(0.5) for one in emulators]
    truth = currin(*NEW.T)
    assert 0.4 < np.mean([(low < truth) & (truth < high) for low, high in halves]) < 0.8


@pytest.mark.parametrize("rows", [[7], [3, 20]])
def test_runs_that_disagree_are_named(rows):
    y = smooth(*X.T) - 9999 * np.isin(np.arange(32), rows)
    with pytest.warns(jgp.JgpWarning) as caught:
        emulator = fit(y)
    named = ", ".join(map(str, rows))
    assert any(f" {named}, counting from 0" in str(warning.message) for warning in caught)
    assert jgp.Status.SUSPECT_RUNS in emulator.diagnostics.status
    assert emulator.validate().suspect_runs.tolist() == rows


@pytest.mark.filterwarnings("ignore::jgp.JgpWarning")
@pytest.mark.parametrize("rows", [[7], [11], [25], [3, 20]])
def test_small_slips_are_named_with_most_keys_and_sound_runs_with_none(rows):
    """Part of the posterior explains them as roughness, and short chains may stay in that part."""
    y = smooth(*X.T) + np.isin(np.arange(32), rows)
    named = [set(fit(y, key=key).validate().suspect_runs) for key in range(16)]
    assert set().union(*named) == set(rows)
    assert named.count(set(rows)) >= 12


def test_a_fit_that_has_learned_nothing_says_so():
    with pytest.warns(jgp.JgpWarning, match="little better than the mean"):
        emulator = fit(np.random.default_rng(0).standard_normal(32))
    assert jgp.Status.POOR_PREDICTION in emulator.diagnostics.status
    assert emulator.validate().concerns[0] in emulator.diagnostics.advice()


def test_intervals_that_fail_are_reported():
    sure = jgp.Model(jgp.kernels.Matern(5.0, 1), variance=1e-4)
    assert "too narrow" in fit(smooth, model=sure).validate(NEW, smooth(*NEW.T)).concerns[0]
    with pytest.warns(jgp.JgpWarning, match="intervals are too narrow"):
        emulator = fit(smooth, model=dataclasses.replace(sure, self_check=True))
    assert emulator.diagnostics.status == jgp.Status.POOR_COVERAGE


def test_good_fits_raise_no_doubt():
    """Warnings are errors here."""
    random = np.random.default_rng(0)
    for noise in np.repeat([0.0, 0.01, 0.1], 4):
        a, b = random.normal(0, 2, 2)
        y = np.cos(a * X[:, 0] + b * X[:, 1]) + X[:, 0]
        assert fit(y + noise * y.std() * random.standard_normal(32)).validate().concerns == ()


@pytest.mark.slow
def test_under_jit_and_grad_the_limits_are_found_too(x64):
    @jax.jit
    @jax.value_and_grad
    def predicted(y):
        return fit(y, X[:24], preset="fast").predict([0.3, 0.7]).mean[0]

    y = overflow(*X[:24].T)
    value, gradient = map(np.asarray, predicted(y))
    assert value == pytest.approx(overflow(0.3, 0.7), rel=0.01)
    assert gradient @ y == pytest.approx(value, rel=0.01)  # as the fit scales with y
