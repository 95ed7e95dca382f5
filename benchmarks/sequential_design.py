"""Hold-out error of sequential design beside a one-shot maximin design of the same budget.

    python benchmarks/sequential_design.py

Prints a Markdown table. Errors are root mean squares over the output's standard deviation, as
geometric means over the repeats. The sequential design spends half its budget on a maximin Latin
hypercube and the rest in four batches. Both designs end with the same kind of fresh fit.
"""

import argparse

import numpy as np

import jgp
from jgp.problems import Problem

BUDGETS = {
    "currin": 24,
    "ishigami": 48,
    "friedman": 48,
    "otl_circuit": 64,
    "piston": 72,
    "borehole": 80,
    "robot_arm": 80,
}
BATCHES = 4


def errors(problem: Problem, budget: int, preset: str, key: int) -> list[float]:
    """Those of the one-shot design and of the sequential one."""
    bounds = problem.bounds

    def fit(x: np.ndarray) -> jgp.Emulator:
        return jgp.fit(x, problem(x), preset, bounds, key, capacity=budget)

    x = jgp.design.latin_hypercube(budget // 2, bounds, key)
    for batch in range(BATCHES):
        new = jgp.design.augment(fit(x), budget // (2 * BATCHES), BATCHES * key + batch)
        x = np.vstack([x, new])
    held_out = jgp.design.latin_hypercube(4096, bounds, key, criterion="random")
    truth = problem(held_out)
    return [
        np.sqrt(np.mean((fit(runs).predict(held_out).mean - truth) ** 2)) / truth.std()
        for runs in (jgp.design.latin_hypercube(budget, bounds, key), x)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--preset", choices=jgp.PRESETS, default="fast")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print("| Function | Inputs | Runs | One-shot | Sequential | Ratio | Sequential wins |")
    print("|---" * 7 + "|")
    for name in options.problems:
        problem, budget = getattr(jgp.problems, name), BUDGETS[name]
        found = np.array(
            [errors(problem, budget, options.preset, key) for key in range(options.repeats)]
        )
        once, stepwise = np.exp(np.log(found).mean(axis=0))
        print(
            f"| `{name}` | {problem.inputs} | {budget} | {once:.3g} | {stepwise:.3g} "
            f"| {stepwise / once:.2f} | {np.sum(found[:, 1] < found[:, 0])} of {len(found)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
