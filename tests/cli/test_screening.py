"""Rows that are no runs, columns that are no inputs, and true ones that resemble them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jgp.cli.repeats import are_known
from jgp.runtime.errors import InputError

RANDOM = np.random.default_rng(1)
RUNS = pd.DataFrame(RANDOM.uniform([1, 1, 20], [2, 5, 600], (20, 3)), columns=["a", "b", "c"])
RUNS = RUNS.assign(y=RUNS.b * RUNS.a**3 + RUNS.c / 300).round(4)
IDS = RANDOM.permutation(500)[:20]


def text(*frames):
    return pd.concat(frames).to_csv(index=False)


def labelled(name, labels, statistics):
    return RUNS.agg(statistics).round(3).assign(**{name: labels})


SUMMARIES = {
    **{name: text(RUNS, RUNS.agg([name])) for name in ("mean", "sum", "std", "min", "median")},
    "rounded": text(RUNS, RUNS.agg(["min", "max", "mean"]).round(2)),
    "described": text(RUNS, RUNS.describe()),
    "above the runs": text(RUNS.agg(["min", "max"]), RUNS),
    "of the output alone": text(RUNS, RUNS[["y"]].agg(["mean"])),
    "among run numbers": text(RUNS.assign(run=IDS), labelled("run", ["Min", "SD"], ["min", "std"])),
    "out of date": text(RUNS.assign(run=IDS), RUNS[:9].agg(["mean"]).assign(run="Average")),
    "in German": text(RUNS.assign(Nr=range(20)), labelled("Nr", "Mittelwert", ["mean"])),
    "among labels": text(
        RUNS.assign(case="r" + RUNS.index.astype(str)), labelled("case", "Total", ["sum"])
    ),
    "over an input": text(RUNS, labelled("a", "Mean:", ["mean"])),
    "in the middle": text(RUNS[:9], labelled("a", "Subtotal", ["sum"]), RUNS[9:]),
}


@pytest.mark.parametrize("kind", SUMMARIES)
def test_summaries_are_left_out_with_a_note(load, kind):
    (_, x, y), _, said = load(SUMMARIES[kind], "--output", "y")
    assert_array_equal(np.column_stack([*x.values(), *y.values()]), RUNS)
    assert "left out as a summary" in said


def test_all_rows_keeps_what_looks_like_a_summary(load):
    assert len(load(SUMMARIES["mean"], "--output", "y", "--all-rows")[0].table) == 21


def designs():
    corners = np.array([*itertools.product([-1, 1], repeat=3)])
    yield np.vstack([corners, [0, 0, 0]])
    yield np.vstack([[0, 0, 0], corners, 1.68 * np.eye(3), -1.68 * np.eye(3), np.zeros((3, 3))])
    yield np.array([*itertools.product([0, 0.5, 1], repeat=3)])
    yield np.array([*itertools.product([10, 20, 40, 80], [1, 2, 3])])
    yield np.linspace(0, 1, 201)[:, None]
    yield 2.0 ** np.arange(12)[:, None]
    for count in range(6, 40):
        yield np.random.default_rng(count).random((count, 1 + count % 3)).round(1 + count % 4)


@pytest.mark.parametrize(
    "simulate",
    [lambda s: s, lambda s: 1000 * s**4, lambda s: np.maximum(s - 1, 0), lambda s: (9 * s).round()],
    ids=["linear", "steep", "floored", "whole"],
)
def test_designs_lose_no_run(load, simulate):
    for x in designs():
        frame = pd.DataFrame(x).add_prefix("x").assign(y=simulate(x.sum(axis=1)))
        (table, *_), _, said = load(text(frame), "--output", "y")
        assert len(table) == len(x), said


def test_a_scenario_named_max_is_a_run(load):
    cases = RUNS.assign(scenario=[*(f"s{index}" for index in range(19)), "max"])
    (table, *_), _, said = load(text(cases), "--output", "y")
    assert (len(table), "line 21: kept as a run" in said) == (20, True)


def with_outputs(value, rows=(2, 5, 9)):
    return text(RUNS.assign(y=[value if i in rows else y for i, y in enumerate(RUNS.y)]))


@pytest.mark.parametrize(
    "value", ["NaN", "", "-nan(ind)", "diverged", -9999, -999.9, 99999, 1e30, -1e10, 9.96921e36]
)
def test_failed_runs_are_all_named_and_can_be_skipped(load, value):
    with pytest.raises(InputError, match=r"lines 4, 7, 11: 3 of the 20 runs .* --skip-failed"):
        load(with_outputs(value), "--output", "y")
    (_, _, y), _, said = load(with_outputs(value), "--output", "y", "--skip-failed")
    assert_array_equal(y["y"], RUNS.y.drop([2, 5, 9]))
    assert "lines 4, 7, 11" in said


@pytest.mark.parametrize("value", [-1, 500])
def test_a_value_that_may_be_true_is_noted_and_kept(load, value):
    (table, *_), _, said = load(with_outputs(value), "--output", "y", "--skip-failed")
    assert (len(table), f"--where 'y!={value}'" in said) == (20, True)
    assert len(load(with_outputs(value), "--output", "y", "--where", f"y!={value}")[0].table) == 17


def test_true_outputs_are_no_failures(load):
    assert len(load(with_outputs(-9999), "--output", "y", "--all-rows")[0].table) == 20
    spans = (
        10.0 ** np.arange(20),
        [999, *np.linspace(300, 990, 19)],
        [-1, *np.linspace(-0.9, 3, 19)],
    )
    for y in (*spans, np.maximum(RUNS.y - 6, 0), RUNS.y * 1e40):
        assert "note" not in load(text(RUNS.assign(y=y)), "--output", "y")[2]


def test_stand_ins_among_few_runs_or_large_outputs(load):
    with pytest.raises(InputError, match="line 3: 1 of the 2 runs seems to have failed"):
        load("a,y\n0.5,7\n0.7,-9999\n", "--output", "y")
    large = text(RUNS.assign(y=[9999, *np.linspace(1000, 5000, 19)]))
    assert "--where 'y!=9999'" in load(large, "--output", "y")[2]


def test_a_first_run_may_look_like_units_or_numbered_names(load):
    for runs in "case,a,y\nA,1,1\nB,3,2\nC,2,5\n", "0 1 2\n5 3 4\n2 2 9\n":
        assert len(load(runs, "--output", "y")[0].table) == 3


def test_a_status_is_pointed_out(load):
    status = ["Diverged" if index == 3 else "ok" for index in range(20)]
    assert (
        "--where 'status!=Diverged'" in load(text(RUNS.assign(status=status)), "--output", "y")[2]
    )


def led_by(name, values):
    return text(RUNS.assign(**{name: values})[[name, *RUNS]])


@pytest.mark.parametrize("name", ["design_id", "DesignID", "Design", "X", "seed", "sim run no"])
def test_an_unsorted_id_is_left_out(load, name):
    (_, x, _), _, said = load(led_by(name, IDS), "--output", "y")
    assert (list(x), f"{name!r} is not an input" in said) == (["a", "b", "c"], True)
    assert name in load(led_by(name, IDS), "--output", "y", "--inputs", f"a,{name}")[0].x


@pytest.mark.parametrize(
    ("name", "values"),
    [("Reynolds number", IDS), ("rpm", IDS), ("grid", np.argsort(IDS)), ("metal_id", IDS % 3)],
)
def test_whole_numbers_stay_inputs_with_a_note(load, name, values):
    (_, x, _), _, said = load(led_by(name, values), "--output", "y")
    assert (name in x, f"{name!r} is an input, though" in said) == (True, True)


def test_another_output_is_pointed_out(load):
    assert "Check the inputs" not in load(text(RUNS), "--output", "y")[2]
    for order in "abczy", "zyabc":
        moment = text(RUNS.assign(z=RUNS.a * RUNS.b)[list(order)])
        assert load(moment, "--output", "y")[2].count("the other inputs predict 'z'.") == 1
    wavy = text(RUNS.assign(z=np.sin(40 * RUNS.a)))
    assert "'z' after the output" in load(wavy, "--output", "y")[2]


@pytest.mark.parametrize(
    "spell", ["{:.15g}", "{:.6e}", "{:.3g}", "{:.2f}", "{:.1f}", lambda v: str(np.float32(v))]
)
def test_rounded_runs_are_known(spell):
    exact = np.random.default_rng(2).uniform([1, 20, 1], [2, 600, 9], (30, 3))
    rounded = np.vectorize(spell if callable(spell) else spell.format)(exact).astype(float)
    assert_array_equal(are_known(rounded, exact[:24]), np.arange(30) < 24)
    assert_array_equal(are_known(exact, rounded[:24]), np.arange(30) < 24)


def test_near_runs_and_further_replicates_are_new():
    known = np.array([[0.0, 0.0], [0.48, 0.68], [0.3, 0.123456], [1.0, 1.0]])
    runs = np.array([[0.5, 0.7], [0.3, 0.123466], [1.0, 1.0], [1.0, 1.0]])
    assert are_known(runs, known).tolist() == [False, False, True, False]


@pytest.mark.parametrize("count", [1, 3, 6])
def test_columns_after_the_output_are_noted_however_many(load, count):
    more = pd.DataFrame(np.random.default_rng(count).random((20, count))).add_prefix("z")
    said = load(text(RUNS.join(more)), "--output", "y")[2]
    assert "'z0'" in said.partition("Check the inputs")[2]
    assert "Check the inputs" not in load(text(RUNS[["y", "a", "b", "c"]]), "--output", "y")[2]
