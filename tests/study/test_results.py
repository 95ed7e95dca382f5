import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jgp
from jgp.plot.comparison import box_plots
from jgp.study import Results

VALUES = {"a": [1.0, 2.0, 4.0, 3.0], "b": [1.5, 1.0, 6.0, None]}
RESULTS = Results(
    {"source": source, "method": method, "repeat": repeat}
    | ({"status": "failed"} if value is None else {"status": "ok", "mse": scale * value})
    for source, scale in (("small", 1), ("large", 10))
    for method, values in VALUES.items()
    for repeat, value in enumerate(values)
)


def test_summaries_agree_with_pandas():
    expected = RESULTS.to_pandas().groupby(["source", "method"], sort=False)["mse"]
    summary = RESULTS.summary("mse")
    np.testing.assert_allclose(summary["mse"], expected.mean())
    np.testing.assert_allclose(summary["mse_se"], expected.sem())
    assert list(summary["count"]) == [4, 3, 4, 3]
    assert list(summary["failed"]) == [0, 1, 0, 1]


def test_differences_are_paired_over_the_common_repeats():
    (row,) = RESULTS.differences("mse").where(source="small", method="a")
    statistic = stats.ttest_rel(VALUES["a"][:3], VALUES["b"][:3]).statistic
    assert row["difference"] / row["difference_se"] == pytest.approx(statistic)
    assert (row["difference"], row["count"], row["share_lower"]) == (-0.5, 3, 2 / 3)


def test_the_paired_table_has_the_printed_form():
    assert RESULTS.where(source="small").paired_table("mse", 2).to_markdown().splitlines() == [
        "| source | method | a           | b            |",
        "| ------ | ------ | ----------- | ------------ |",
        "| small  | a      | 2.50        | -0.50 (0.87) |",
        "| small  | b      | 0.50 (0.87) | 2.83         |",
    ]


def test_one_repeat_or_none_has_no_standard_error():
    first, second = RESULTS.where(source="small", repeat=3).summary("mse")
    assert first["mse"] == 3
    assert all(map(math.isnan, (first["mse_se"], second["mse"], second["mse_se"])))


def test_the_table_opens_in_pandas_three_ways(tmp_path):
    RESULTS.to_csv(tmp_path / "rows.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "rows.csv"), RESULTS.to_pandas())
    pd.testing.assert_frame_equal(pd.DataFrame(RESULTS), RESULTS.to_pandas())


def test_a_wrong_column_is_named():
    with pytest.raises(jgp.InputError, match=r"no column 'msd'.*mse"):
        RESULTS.summary("msd")
    with pytest.raises(jgp.InputError, match="holds no numbers"):
        RESULTS.differences("status")


def test_box_plots_show_medians_and_count_what_is_missing():
    ax = Figure().subplots()
    assert box_plots(RESULTS, "mse", reference=0.95, log=True, ax=ax) is ax
    level = {line.get_ydata()[0] for line in ax.lines if len(set(line.get_ydata())) == 1}
    assert {2.5, 1.5, 25, 15, 0.95} <= level
    assert [text.get_text() for text in ax.texts] == ["1 missing"] * 2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
    ax = box_plots(RESULTS.where(source="large", repeat=3), "mse", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]


def test_the_mean_table_has_sources_down_and_methods_across():
    lone = {"source": "large", "method": "c", "repeat": 0, "status": "ok", "mse": 7.0}
    assert list(Results([*RESULTS, lone]).mean_table("mse")) == [
        {"source": "small", "a": "2.5 (0.65)", "b": "2.83 (1.6)", "c": ""},
        {"source": "large", "a": "25 (6.5)", "b": "28.3 (16)", "c": "7"},
    ]


def test_text_in_a_csv_file_is_never_a_formula(tmp_path):
    rows = [{"=name": "=1+1", "mean": -1.5}, {"=name": "@sum", "mean": np.float64(-2)}]
    jgp.study.Table(rows).to_csv(path := tmp_path / "rows.csv")
    assert path.read_text().split() == ["'=name,mean", "'=1+1,-1.5", "'@sum,-2.0"]
