"""The default's error, interval score, coverage and time, beside scikit-learn's and a release's.

Every change to the default is judged by it. Everything runs on one core.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import timing

timing.use_one_core()

import chart
import families
import jax.numpy as jnp
import numpy as np
import pandas as pd
import real_runs
import simulators
from peers import PEERS
from scipy.special import ndtri

import jgp
from jgp.inference import Draws, Inference

RELEASE = Path(__file__).with_name("scores") / "f04a005.csv"
SUITES = "real", "fresh", "held_out", "formulas", "tuning"
FEW = 150  # Up to this many runs, a case is repeated, and timed once it is compiled.
# The coordinate at which each addition to the default model has no effect.
NEUTRAL = {"weight": 60.0, "warp": 0.0, "roughness": -60.0, "smoothness": -12.0, "nugget": -60.0}
METHODS = [*jgp.PRESETS, *(f"without-{name}" for name in [*NEUTRAL, "exponent"]), *PEERS]
SCORES = ["error", "score", "coverage"]


class Without(Inference):
    """The default inference with one addition switched off."""

    name: str

    def run(self, posterior: jgp.model.Posterior, *arguments: object) -> Draws:
        neutral = NEUTRAL | {"exponent": 1 - posterior.model.output.exponent.mean}
        pinned = posterior.each_coordinate(
            lambda one: neutral[one.name] if one.name == self.name else np.nan
        )
        pinned = jnp.where(np.isnan(pinned), posterior.pinned, pinned)
        return jgp.PRESETS["auto"].inference.run(posterior.pin(pinned), *arguments)


def score(method: str, split: simulators.Split, key: int) -> dict[str, object]:
    """The RMS error and the 95% interval score, over the spread of y; and the seconds to fit."""
    x, y, x_test, y_test = split
    row, start = {}, time.perf_counter()
    if method in PEERS:
        predict = PEERS[method](x, y)
        row["seconds"] = time.perf_counter() - start
        mean, std = map(np.ravel, predict(x_test))
        low, high = mean - ndtri(0.975) * std, mean + ndtri(0.975) * std
    else:
        ablation = {"inference": Without(method.removeprefix("without-"))}
        choice = {"preset": method} if method in jgp.PRESETS else ablation
        emulator = jgp.fit(x, y, bounds=[(0, 1)] * x.shape[1], key=key, **choice)
        health = emulator.diagnostics
        row |= {"status": health.status.name, "evaluations": int(health.evaluations)}
        row["seconds"] = time.perf_counter() - start
        prediction = emulator.predict(x_test)
        mean, (low, high) = prediction.mean, prediction.interval(0.95)
    outside = np.abs(y_test - np.clip(y_test, low, high))
    return row | {
        "error": np.sqrt(np.mean((y_test - mean) ** 2)) / y_test.std(),
        "score": np.mean(high - low + 40 * outside) / y_test.std(),
        "coverage": np.mean(outside == 0),
    }


def trials(case: simulators.Case, methods: list[str], repeats: int, warm: bool) -> Iterator[dict]:
    """Each repeat has its own runs and its own key."""
    for repeat in range(repeats):
        split = case(repeat)
        runs, inputs = split.x.shape
        for method in methods:
            row = {"runs": runs, "inputs": inputs, "method": method, "repeat": repeat}
            try:
                for _ in range(1 + (warm and runs <= FEW and method not in PEERS)):
                    row |= score(method, split, repeat)
            except Exception as error:
                if method not in PEERS:
                    raise
                row["status"] = type(error).__name__
            yield row
        if runs > FEW:
            return


def compared(rows: pd.DataFrame, method: str, release: pd.DataFrame) -> pd.DataFrame:
    """Each case's figures and their ratios, as geometric means over the repeats."""
    own, peer, stored = (
        table.set_index(["case", "repeat"])
        for table in (rows[rows["method"] == method], rows[rows["method"] == "sklearn"], release)
    )
    peer, stored = peer.reindex(own.index), stored.reindex(own.index)
    table = own[["suite", "runs", "inputs", *SCORES, "seconds"]].copy()
    for name, other, cost in ("sklearn", peer, "seconds"), ("release", stored, "evaluations"):
        for figure in "error", "score", cost:
            table[f"{figure}/{name}"] = own[figure] / other[figure]
        table[f"coverage, {name}"] = other["coverage"]
    table["warned"] = own["status"] != "OK"
    rules = {name: "mean" if "coverage" in name else geometric_mean for name in table}
    rules |= {"suite": "first", "runs": "first", "inputs": "first", "warned": "sum"}
    return table.groupby("case", sort=False).agg(rules)


def geometric_mean(values: pd.Series) -> float:
    return np.exp(np.log(values.astype(float)).mean())


def summary(cases: pd.DataFrame) -> pd.DataFrame:
    """By size and suite: each ratio's geometric mean, and the mean coverage, with the worst."""

    def cell(values: pd.Series) -> str:
        if "coverage" in values.name:
            return f"{values.mean():.3f} ({values.min():.2f})"
        return f"{geometric_mean(values):.2f} ({values.max():.2f})"

    figures = [name for name in cases if "/" in name or "coverage" in name]
    size = np.where(cases["runs"] <= FEW, f"to {FEW}", f"over {FEW}")
    both = pd.concat([cases.assign(size=size), cases.assign(size=size, suite="all")])
    groups = both.groupby(["size", "suite"], sort=False)
    table = groups[figures].apply(lambda group: group.apply(cell))
    return table.assign(cases=groups.size()).sort_index(
        level=0, ascending=False, sort_remaining=False
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of real runs; without it, none")
    parser.add_argument("--seed", type=int, default=1, help="of the fresh functions")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES[:-1])
    parser.add_argument("--runs", type=int, nargs=2, default=(0, 10**9), metavar=("LEAST", "MOST"))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["auto"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--untimed", action="store_true", help="fit once, with any compilation")
    parser.add_argument("--release", type=Path, default=RELEASE, help="an earlier run's --out")
    parser.add_argument("--out", type=Path, default=Path("results/scorecard.csv"))
    parser.add_argument("--chart", type=Path, help="a picture of accuracy against time to draw")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    suites = {
        "real": lambda: real_runs.real(options.data) if options.data else {},
        "fresh": lambda: families.fresh(options.seed),
        "held_out": simulators.held_out,
        "formulas": simulators.formulas,
        "tuning": simulators.tuning,
    }
    cases = [(suite, *pair) for suite in options.suites for pair in suites[suite]().items()]
    # Cases of one size come together, while their compiled code is still in memory.
    shapes = {name: case(0).x.shape for _, name, case in cases}
    cases = [one for one in cases if options.runs[0] <= shapes[one[1]][0] <= options.runs[1]]
    cases.sort(key=lambda one: shapes[one[1]])
    methods, found = list(dict.fromkeys([*options.methods, "sklearn"])), []
    for method in set(methods) & set(PEERS):  # so that no import is timed
        score(method, simulators.formulas()["currin-20"](0), 0)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    for suite, name, case in cases:
        each = trials(case, methods, options.repeats, not options.untimed)
        found += [{"suite": suite, "case": name} | row for row in each]
        rows = pd.DataFrame(found)
        rows.to_csv(options.out, index=False, float_format="%.5g")
    report(rows, pd.read_csv(options.release).query("method == 'auto'"), options.methods)
    if options.chart:
        chart.draw(chart.standings(rows), options.chart)


def report(rows: pd.DataFrame, release: pd.DataFrame, methods: list[str]) -> None:
    print(timing.describe("scikit-learn"))
    for method in (method for method in methods if method not in PEERS):
        cases = compared(rows, method, release).sort_values("suite", kind="stable")
        print(f"\n{method}\n{cases.to_string(float_format='{:.3g}'.format)}")
        print(f"\nGeometric means, mean coverage, and (the worst)\n{summary(cases).to_string()}")
    if len(methods) > 1:
        print(f"\n{chart.standings(rows).to_string(float_format='{:.3g}'.format)}")


if __name__ == "__main__":
    main()
