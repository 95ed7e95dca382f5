"""The commands that decide something: propagate, minimum, maximum and explore."""

import io
import signal
from argparse import Namespace
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import jgp
from jgp.cli import loading
from jgp.cli.destinations import check_destinations
from jgp.cli.loading import as_pairs, open_emulators
from jgp.cli.places import Places
from jgp.cli.programs import Program
from jgp.cli.ranges import given_ranges
from jgp.cli.reports import write_exceedance
from jgp.cli.runs import points_for
from jgp.cli.streams import print_json, tell
from jgp.cli.tables import Table, write_table
from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from jgp.analysis.estimate import Estimate
    from jgp.analysis.propagation import Propagation
    from jgp.emulator.emulator import Emulator
    from jgp.emulator.fit import Several


def propagate(options: Namespace) -> None:
    check_destinations(options, options.emulator, options.table, options.ranges)
    if options.table and options.ranges:
        raise InputError("Give a table of sampled inputs or --ranges, not both.")
    saved = open_emulators(options.emulator, options.output)
    if (options.above or options.below or options.report) and len(saved.output_names) > 1:
        raise InputError("A limit or a report is of one output. Choose it with --output.")
    bounds, runs = given_ranges(options.ranges, options), None
    if options.table:
        runs = points_for(options, saved)
    with Places(runs and runs.table).in_messages():
        sample = runs and np.column_stack([*runs.x.values()])
        results = saved.propagate(bounds, sample=sample, key=options.key)
        answers = {name: _answers(one, options) for name, one in results.items()}
    if options.json:
        print_json(
            {
                name: {question: _record(one, options.level) for question, one in own.items()}
                for name, own in answers.items()
            }
        )
    else:
        print("\n\n".join(results[name]._text(own, options.level) for name, own in answers.items()))
    if options.report:
        write_exceedance(options, *results.values())


def _answers(result: "Propagation", options: Namespace) -> dict[str, "Estimate"]:
    answers = result._usual(options.quantile)
    for word in "above", "below":
        for limit in getattr(options, word) or ():
            answers[f"probability {word} {limit:.12g}"] = result.probability(**{word: limit})
    return answers


def _record(estimate: "Estimate", level: float) -> dict[str, object]:
    figures = {"mean": estimate.mean, "interval": estimate.interval(level)}
    return figures | {"std_error": estimate.std_error, "concerns": estimate.concerns}


def optimum(options: Namespace) -> None:
    saved, bounds = open_emulators(options.emulator, None), given_ranges(options.ranges, options)
    aim = aim_of(options, options.output, saved.output_names)
    best = getattr(saved, options.command)(bounds, key=options.key, **aim)
    if not options.json:
        print(best.summary(options.level))
        return
    x = best.x if isinstance(best.x, dict) else dict(zip(saved.input_names, best.x, strict=True))
    interval = np.ravel(best.prediction.interval(options.level))
    print_json({"x": x, "mean": best.prediction.mean[0], "interval": interval})


def aim_of(options: Namespace, aim: list[str] | None, outputs: Iterable[str]) -> dict:
    """The `output` and the `constraints`, as the emulator spells them."""
    header = Table("The emulator", tuple(outputs), (), ())
    names = loading.column_list(header, aim) or header.names
    if len(names) != 1:
        raise InputError(f"Say which one output is the aim, as in --output {names[0]}.")
    return {
        "output": names[0],
        "constraints": as_pairs(options.constraint, "--constraint", header, names),
    }


def explore(options: Namespace) -> None:
    from jgp.cli.answers import answer_fit
    from jgp.runtime.files import write_whole

    folder, bounds = Path(options.folder), given_ranges(options.source, options, True) or {}
    names = [name.strip() for text in options.output or () for name in text.split(",")]
    header, aim = Table("--output", tuple(names or ["y"]), (), ()), dict[str, object]()
    if options.criterion not in ("imspe", "entropy") or options.constraint:
        aim = aim_of(options, [header.names[0]], header.names)
    inputs = list(jgp.inputs.Region(bounds)._names or ())
    for name in set(inputs) & set(header.names):
        raise InputError(f"{name!r} is an input, so --output must give the output another name.")
    own = inputs, names, options.result, folder, options.timeout
    program = Program(options.program, options.template or (), *own)
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "runs.json").exists() and any(folder.iterdir()):
        raise InputError(f"{folder} holds other files. Give --folder a new or an empty one.")
    options.save = options.save or str(folder / "emulator.jgp")
    check_destinations(options, options.source, *options.template or ())
    settings = {name: getattr(options, name) for name in ("criterion", "threshold", "tolerance")}
    settings |= {"preset": options.preset, "path": folder / "runs.json", **aim}
    settings["limits"] = as_pairs(options.limits, "--limits", header, header.names)
    tell(f"each run has a folder in {folder}. If this is stopped, the same command resumes.")

    def explored() -> "Emulator | Several":
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            with ThreadPoolExecutor(options.workers) as pool, program:
                found = jgp.explore(
                    program, bounds, options.runs, options.key, executor=pool, **settings
                )
        finally:
            signal.signal(signal.SIGTERM, before)
        saved, text = loading.together(found), io.StringIO()
        x = loading.as_written(dict(zip(inputs, saved.x.T, strict=True)), loading.kinds_of(saved))
        write_table(x | dict(zip(saved.output_names, saved.y.T, strict=True)), text)
        write_whole(folder / "runs.csv", text.getvalue().encode())
        return found

    answer_fit(explored, Places(None), options)
    tell(f"the runs are in {folder / 'runs.csv'}, and the emulator in {options.save}.")
