import dataclasses
import io

import numpy as np
import pytest
from emulator.examples import NAMES, NEW, X, cheap, default, known, named, simulate
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

import jgp


@pytest.fixture
def figure():
    """A figure that must also render."""
    made = Figure((8, 11), layout="constrained")
    yield made
    made.savefig(io.BytesIO(), format="png", dpi=30)


def test_the_report_shows_the_figures_it_was_given(figure):
    validation, sensitivity = known().validate(NEW, simulate(NEW)), known().sensitivity(count=8)
    jgp.plot.report(known(), validation, sensitivity, figure=figure)
    against, quantiles, pivoted, indices, *effects = figure.axes
    shown = np.vstack([line.get_xydata() for line in against.lines[:2]])
    assert sorted(map(tuple, shown)) == sorted(
        zip(validation.observed, validation.mean, strict=True)
    )
    assert_array_equal(quantiles.lines[-1].get_ydata(), np.sort(validation.normal_scores))
    assert_array_equal(pivoted.lines[-1].get_ydata(), validation.joint.pivoted_errors)
    labels = [label.get_text() for label in indices.get_xticklabels()]
    totals = dict(zip(labels, indices.containers[1].datavalues, strict=True))
    assert totals == dict(zip(sensitivity.input_names, sensitivity.total.mean, strict=True))
    assert_array_equal([ax.lines[0].get_ydata() for ax in effects], sensitivity.main_effects.mean)


@pytest.mark.parametrize(("scale", "caption"), [(0.3, "That is safe"), (3, "Steeper than")])
def test_the_report_explains_itself_in_the_users_names(figure, scale, caption):
    validation = cheap().validate()
    scores = scale * np.linspace(-1.5, 1.5, len(X))
    validation = dataclasses.replace(validation, normal_scores=scores)
    jgp.plot.report(cheap(), validation, cheap().sensitivity(count=8), figure=figure)
    words = " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())
    worst = np.abs(validation.errors).argmax()
    expected = "Trust", "length 1 to 2; load 0 to 10", f"At row {worst} ", "observed stress"
    assert [part for part in (*expected, "mean stress", caption) if part not in words] == []


def test_a_slice_passes_through_its_run(figure):
    ax = jgp.plot.slice_along(cheap(), "load", at=X[3], ax=figure.subplots())
    curve, run = (line.get_xydata() for line in ax.lines)
    assert_array_equal(run, [[X[3, 1], cheap().y[3]]])
    assert np.interp(X[3, 1], *curve.T) == pytest.approx(cheap().y[3])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("load", "stress")


def test_a_contour_has_its_inputs_on_the_right_axes(figure):
    ax = jgp.plot.contour(cheap(), "angle", 0, {"load": 2.0}, ax=figure.subplots())
    filled = ax.collections[0]
    angle, length = filled.get_paths()[7].vertices.T
    inside = (np.abs(angle) < 1) & (np.abs(length - 1.5) < 0.5)
    edge = np.column_stack([length, np.full_like(angle, 2.0), angle])[inside][:12]
    distance = np.abs(cheap().predict(edge).mean[:, None] - filled.levels[7:9]).min(axis=1)
    assert_allclose(distance, 0, atol=0.01)


def test_traces_show_a_shared_parameter_once(figure):
    jgp.plot.traces(default(), ["theta", "smoothness"], figure=figure)
    titles = [*(f"theta, {name}" for name in NAMES), "smoothness"]
    assert [ax.get_title() for ax in figure.axes] == titles
    assert_array_equal(figure.axes[1].lines[1].get_ydata(), default().draws["theta"][1, :, 1])


def test_projections_match_added_runs_by_name(figure):
    jgp.plot.projections(named(X), dict(reversed(named(NEW).items())), figure=figure)
    last = figure.axes[-1]
    assert (len(figure.axes), last.get_xlabel()) == (3, "load")
    assert_array_equal(last.lines[1].get_xydata(), NEW[:, 1:])


def test_one_input_with_a_name_that_looks_like_a_formula(figure):
    jgp.plot.projections({"cost in $^ or $": X[:, 0]}, NEW[:, 0], figure=figure)
    assert_array_equal(figure.axes[0].lines[1].get_ydata(), np.arange(27, 39))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: jgp.plot.traces(cheap()), "a fit that samples"),
        (lambda: jgp.plot.slice_along(cheap(), "width"), "no input 'width'"),
        (lambda: jgp.plot.slice_along(cheap(), at=X), "one point"),
        (lambda: jgp.plot.contour(cheap(), "length", 0), "two different inputs"),
        (lambda: jgp.plot.pivoted_errors(cheap().validate()), "held-out"),
    ],
)
def test_impossible_plots(draw, message):
    with pytest.raises(jgp.InputError, match=message):
        draw()


def test_an_input_on_a_log_scale_has_a_log_axis_in_every_figure():
    ranges = {
        "rate": jgp.inputs.Log(1e-4, 1),
        "cells": jgp.inputs.Integer(1, 10**4, log=True),
        "load": (1, 900),
    }
    x = jgp.design.latin_hypercube(26, ranges)
    emulator = jgp.fit(x, np.log(x["rate"] * x["cells"]) + x["load"] / 90, "sqexp-emp", ranges)
    axes = [
        *jgp.plot.main_effects(emulator.sensitivity(count=4), figure=Figure()).axes,
        *jgp.plot.projections(x, bounds=ranges, figure=Figure()).axes,
        *(jgp.plot.slice_along(emulator, name, ax=Figure().subplots()) for name in ranges),
    ]
    scales = {(ax.get_xlabel(), ax.get_xscale()) for ax in axes if ax.get_xlabel()}
    assert scales == {("rate", "log"), ("cells", "log"), ("load", "linear")}
