import numpy as np
import oracle
import pytest

import jgp
from jgp import kernels, problems
from jgp.inference import Mode

X, Y = oracle.runs()


def test_karuris_section_3_3_fit():
    x = np.arange(1, 5) / 4
    emulator = jgp.fit(x, np.sin(np.pi * x), "sqexp-emp", bounds=[0, 1])
    assert emulator.draws["theta"].item() == pytest.approx(3.30778, abs=1e-4)
    with pytest.warns(jgp.JgpWarning, match="far outside"):
        far = emulator.predict([100.0])
    assert far.mean.item() == pytest.approx(0.2519199, abs=1e-5)
    matrix = oracle.power_exponential(x[:, None], x[:, None], 3.30778)
    variance = far.std.item() ** 2 / (1 + 1 / np.linalg.inv(matrix).sum())
    assert variance == pytest.approx(0.3444129, abs=1e-5)


def test_karuris_section_2_5_mode():
    x, _ = problems.runs("karuri-2D1")
    emulator = jgp.fit(x, problems.currin(x), "sqexp-emp", oracle.SQUARE)
    np.testing.assert_allclose(np.log(emulator.draws["theta"][0, 0]), [1.8969, 0.6993], atol=2e-4)


# RMS error, interval width and coverage: as printed, then as recomputed on 200,000 points.
TABLE_1 = {
    "currin-c": ((1.41, 2.20, 0.71), (1.456, 2.18, 0.714), 5.10),
    "currin-c+": ((1.59, 2.45, 0.69), (1.642, 2.43, 0.690), 5.50),
    "currin-l": ((1.62, 6.43, 0.94), (1.689, 6.38, 0.924), 5.95),
    "currin-l+": ((1.62, 6.43, 0.94), (1.689, 6.38, 0.924), 5.95),
    "currin-swmw": ((1.63, 2.02, 0.59), (1.683, 2.01, 0.594), 5.68),
}


@pytest.mark.parametrize("preset", TABLE_1)
@pytest.mark.slow
def test_the_factorial_half_of_currins_table_1(preset):
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 2), -1).reshape(-1, 2)
    points = np.random.default_rng(0).random((40_000, 2))
    emulator = jgp.fit(x, problems.currin(x), preset)
    prediction, truth = emulator.predict(points), problems.currin(points)
    (low, high), errors = prediction.interval(0.95), prediction.mean - truth
    found = (
        np.sqrt(np.mean(errors**2)),
        np.mean(high - low),
        np.mean((low < truth) & (truth < high)),
    )
    printed, recomputed, largest = TABLE_1[preset]
    np.testing.assert_allclose(found, recomputed, rtol=0.02)
    assert np.all(np.abs(np.subtract(found, printed)) < 2.5 * np.array([0.101, 0.07, 0.02]))
    assert np.median(np.abs(errors).reshape(-1, 400).max(1)) == pytest.approx(largest, abs=0.4)
    if preset == "currin-c":  # the first input's estimate lies on the edge of the region
        np.testing.assert_allclose(emulator.draws["theta_1"][0, 0], [5.502, 0.353], atol=5e-3)
        np.testing.assert_allclose(emulator.draws["theta_2"][0, 0], [7.309, 0.287], atol=5e-3)


@pytest.mark.slow
def test_the_level_search_finds_the_best_of_all_sixteen_choices():
    def best(derivatives):
        model = jgp.Model(kernels.Matern(derivatives=derivatives), likelihood="profile")
        return jgp.fit(X, Y, model=model)

    levels = kernels.Matern.LEVELS
    exhaustive = {(a, b): best([a, b]) for a in levels.levels for b in levels.levels}
    winner = max(exhaustive, key=lambda pair: exhaustive[pair].diagnostics.log_likelihood)
    found = best(levels)
    assert tuple(found.draws["derivatives"][0, 0]) == winner
    assert winner[0] != winner[1]


def test_a_failed_start_is_reported_and_harms_no_other():
    plain = jgp.fit(X, Y, "sqexp-emp", starts=[[0.0, 0.0], [1.0, 1.0]])
    spoiled = jgp.fit(X, Y, "sqexp-emp", starts=[[np.nan, 0.0], [1.0, 1.0]])
    assert spoiled.diagnostics.failed_starts.tolist() == [True] + [False] * 5
    np.testing.assert_allclose(spoiled.draws["theta"], plain.draws["theta"], rtol=1e-5)


def test_an_unfinished_search_says_what_to_do():
    with pytest.warns(jgp.JgpWarning, match="max_evaluations"):
        emulator = jgp.fit(X, Y, "sqexp-emp", inference=Mode(max_evaluations=2))
    assert emulator.diagnostics.status == jgp.Status.NOT_CONVERGED


def test_a_kernel_that_never_factorises_raises():
    class Invalid(kernels.Factor):
        theta: float = 5.0

        def correlation(self, distance):
            return 1 + self.theta * distance

    with pytest.raises(jgp.FitError, match="positive definite"):
        jgp.fit(X, Y, model=jgp.Model(Invalid()))


@pytest.mark.parametrize("preset", ["sqexp-full-higdon", "sqexp-full-kennedy", "log-uniform"])
def test_a_search_on_rough_runs_does_not_sink_to_where_the_jitter_is_a_nugget(preset):
    x = np.random.default_rng(0).random((64, 3))
    y = np.tanh(12 * (x[:, 0] - 0.5)) + np.abs(x[:, 1] - 0.4) + x[:, 2] ** 2
    emulator = jgp.fit(x, y, preset, inference=Mode(1))  # the start that no key moves
    assert emulator.draws["theta"].max() > 5
    assert emulator.diagnostics.reliable
