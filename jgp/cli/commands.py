"""What each command does. JAX loads only when it is needed, so a bad table is refused at once."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Bool

import jgp
from jgp.cli import loading, records
from jgp.cli.decisions import aim_of
from jgp.cli.destinations import check_destinations, save_somewhere
from jgp.cli.gradients import read_derivatives
from jgp.cli.loading import open_emulators
from jgp.cli.measured import read_measurements
from jgp.cli.places import Places
from jgp.cli.ranges import given_ranges
from jgp.cli.repeats import are_known
from jgp.cli.reports import write_pairs
from jgp.cli.runs import Runs, points_for, runs_for, runs_to_fit
from jgp.cli.streams import print_json, print_results, tell
from jgp.cli.tables import write_table
from jgp.cli.tables.names import listed
from jgp.cli.tables.writing import carried
from jgp.runtime.errors import FitError, InputError, warn

if TYPE_CHECKING:
    from jaxtyping import ArrayLike

    from jgp.emulator.fit import Several


def design(options: Namespace) -> None:
    runs: Mapping[str, np.ndarray]
    if loading.is_saved_emulator(options.source):
        if options.cheap_runs:
            raise InputError("--cheap-runs is for a first design. An emulator chooses the levels.")
        runs = _further_runs(options)
    else:
        for flag in "output", "candidates", "threshold", "constraint", "ranges":
            if getattr(options, flag) is not None:
                raise InputError(
                    f"--{flag} needs a saved emulator, and {options.source} is not one."
                )
        if options.criterion != "imspe":
            raise InputError(
                f"--criterion needs a saved emulator, and {options.source} is not one."
            )
        ranges = given_ranges(options.source, options, True)
        counts = [*options.cheap_runs, options.runs] if options.cheap_runs else options.runs
        runs = cast(dict, jgp.design.latin_hypercube(counts, ranges, key=options.key))
    _print_columns(runs, options)


def _further_runs(options: Namespace) -> dict[str, np.ndarray]:
    is_aimed = options.criterion not in ("imspe", "entropy") or bool(options.constraint)
    saved = open_emulators(options.source, None if is_aimed else options.output)
    aim = aim_of(options, options.output, saved.output_names) if is_aimed else {}
    aim |= {"criterion": options.criterion, "threshold": options.threshold}
    bounds, table, pool = given_ranges(options.ranges, options), None, None
    if options.candidates:
        table, x, _ = points_for(Namespace(**vars(options), table=options.candidates), saved)
        pool = np.column_stack([*x.values()])
    with Places(table).in_messages():
        runs = jgp.design.augment(
            saved, options.runs, options.key, bounds=bounds, candidates=pool, **aim
        )
    return runs if isinstance(runs, dict) else dict(zip(saved.input_names, runs.T, strict=True))


def fit(options: Namespace) -> None:
    check_destinations(options, options.table, options.results, options.ranges)
    (table, x, y), bounds, conditions = runs_to_fit(options)
    limits = loading.as_pairs(options.limits, "--limits", table, y)
    gradients = read_derivatives(table, options.gradients, list(x), list(y))
    from jgp.cli.answers import answer_fit

    levels = {name: jgp.inputs.Category(list(own)) for name, own in table.levels.items()}
    named = dict(zip(x, bounds or (), strict=False))
    is_plain = all(isinstance(one, tuple) for one in named.values())
    box = jgp.inputs.Region(named, *conditions) if conditions else bounds if is_plain else named
    groups = options.groups and [own or None for own in table.cells(options.groups)]
    noise = options.noise and options.noise == "yes"
    settings = {name: getattr(options, name) for name in ("preset", "key", "allow_failed", "joint")}
    settings |= {"limits": limits, "gradients": gradients, "groups": groups, "noise": noise}
    columns = loading.as_written(x, levels)
    answer_fit(lambda: jgp.fit(columns, y, bounds=box, **settings), Places(table), options)


def update(options: Namespace) -> None:
    from jgp.cli.answers import answer_fit

    check_destinations(options, options.table, options.results)  # --save may replace the emulator
    saved = loading.load_emulator(options.emulator)
    runs = runs_for(options, loading.together(saved))
    # A table that has grown holds the old runs too.
    new = ~_known(runs, saved.x, saved.y) | options.all_rows
    if not new.any():
        raise InputError(f"{options.emulator} already has every run in {runs.table.source}.")
    if not new.all():
        tell(
            f"note: {np.sum(~new)} of the runs were in the emulator already, to the digits given, "
            f"and are skipped. The new: {runs.table.place(np.flatnonzero(new))}."
        )
    x, y = (np.column_stack([*columns.values()])[new] for columns in (runs.x, runs.y))
    places = Places(runs.table.keeping(new), len(saved.y))
    slopes = read_derivatives(
        runs.table.keeping(new), options.gradients, list(runs.x), list(runs.y)
    )
    settings = {"allow_failed": options.allow_failed, "gradients": slopes}
    answer_fit(lambda: saved.update(x, y, options.key, **settings), places, options)


def predict(options: Namespace) -> None:
    emulators = open_emulators(options.emulator, options.output)
    (table, x, _), (low, high) = points_for(options, emulators), emulators.bounds.T
    points, results = np.column_stack([*x.values()]), {}
    with Places(table).in_messages() as said:
        said.append("far outside the bounds")  # The warning below counts the rows.
        prediction = emulators.predict(points)
        found = [prediction.mean, prediction.std, *prediction.interval(options.level)]
        if emulators.members[0].options.allow_failed:
            risks = emulators.failure_probability(points)
            found.append(risks.reshape(len(points), -1) + 0 * found[0])
    for index, output in enumerate(emulators.output_names):
        for suffix, values in zip(("mean", "std", "low", "high", "failure"), found, strict=False):
            if (name := f"{output}_{suffix}") in x:
                raise InputError(
                    f"The input {name!r} has the name of a result. Rename it and refit."
                )
            results[name] = values[:, index]
    # The runs seldom reach the very ends of the ranges, so a small step beyond is no news.
    beyond = np.abs(points - (low + high) / 2) > 0.6 * (high - low)
    for row, column in np.argwhere(beyond)[:1]:
        warn(
            f"{beyond.any(axis=1).sum()} of the rows lie well outside the emulator's ranges, "
            f"first at line {table.lines[row]}, column {list(x)[column]!r}."
        )
    x = loading.as_written(x, loading.kinds_of(emulators))
    inputs, columns = {table.find(name): name for name in x}, dict[str, Iterable[object]]()
    # Scripts read a table of inputs alone by position, so it has the emulator's order.
    for own in table.names if len(table.names) > len(inputs) else inputs:
        if own in inputs:
            columns[inputs[own]] = x[inputs[own]]
        else:  # such as an earlier prediction, which is kept beside the new one
            name = own
            while name in results or (name != own and name in table.names):
                name = f"{name}_old"
            columns[name] = carried(table, own, options.json)
    _print_columns(columns | results, options)


def validate(options: Namespace) -> None:
    from jgp.cli.answers import answer_validation

    if options.table and options.folds:
        raise InputError("Give a table of held-out runs or --folds, not both.")
    if options.where and not options.table:
        raise InputError("--where needs a table of held-out runs.")
    check_destinations(options, options.table, options.results, options.emulator)
    emulators = open_emulators(options.emulator, options.output)
    is_joint = isinstance(emulators, jgp.JointEmulator)
    runs = _held_out(emulators, options) if options.table else None
    places = Places(runs and runs.table)
    settings = {"level": options.level} | (
        {} if is_joint and not options.folds else {"key": options.key}
    )
    with places.in_messages() as said:
        if runs:
            checked = emulators.validate(np.column_stack([*runs.x.values()]), runs.y, **settings)
        elif options.folds:
            checked = emulators.cross_validate(options.folds, **settings)
        else:
            checked = emulators.validate(**settings)
        said += [] if is_joint else [one for own in checked.values() for one in own.concerns]
    answer_validation(emulators, checked, places, options)


def sensitivity(options: Namespace) -> None:
    emulators = open_emulators(options.emulator, options.output)
    results = emulators.sensitivity(level=options.level, key=options.key)
    if isinstance(emulators, jgp.JointEmulator) and not (options.json or options.output):
        print(results)
    else:
        print_results(results, records.sensitivity_record, str, options.json)


def integrate(options: Namespace) -> None:
    rows = []
    for output, integral in open_emulators(options.emulator, options.output).integrate().items():
        if share := integral.failed_share:
            warn(f"Runs for {output} fail in {share:.0%} of what is averaged.")
        volume = float(integral.volume)
        spread = np.array([integral.std_error, *integral.interval(options.level)]) / volume
        rows.append((output, integral.mean, *spread, volume, integral.value))
    names = ("output", "mean", "mean_std", "mean_low", "mean_high", "volume", "integral")
    _print_columns(dict(zip(names, zip(*rows, strict=True), strict=True)), options)


def export(options: Namespace) -> None:
    from jgp.emulator.surrogate import writer_for

    writer_for(options.file)
    check_destinations(options, options.emulator)
    saved = open_emulators(options.emulator, options.output)
    is_single = isinstance(saved, jgp.Emulators) and len(saved) == 1
    surrogate = (saved.members[0] if is_single else saved).surrogate()
    surrogate.export(options.file)
    if options.json:
        print_json(records.surrogate_record(surrogate))
    else:
        print(surrogate)


def check_device(options: Namespace) -> None:
    from jgp.cli.devices import compare

    rows = compare(options.allow_cpu)
    if options.json:
        print_json({str(row["task"]): row for row in rows})
    else:
        print(jgp.study.Table(rows).to_markdown())
    if wrong := [row["task"] for row in rows if not row["agrees"]]:
        raise FitError(f"The device disagrees with the CPU on {listed(wrong)}.")


def calibrate(options: Namespace) -> None:
    check_destinations(options, options.table, options.emulator)
    saved = open_emulators(options.emulator, options.output)
    observed, std, settings = read_measurements(options, saved)
    bounds = given_ranges(options.ranges, options)
    choices = {name: getattr(options, name) for name in ("unknown_noise", "discrepancy", "key")}
    with Places(None).in_messages() as said:
        result = jgp.calibrate(saved, observed, std, settings=settings, bounds=bounds, **choices)
        said += () if options.json or options.draws else result.concerns  # They are in the text.
    unsaved = save_somewhere(result, options.save) if options.save else None
    if options.draws:
        chains = np.indices(result.draws[result.input_names[0]].shape)[0] + 1
        columns = {"chain": chains} | result.draws
        _print_columns({name: values.ravel() for name, values in columns.items()}, options)
    elif options.json:
        print_json(records.calibration_record(result, options.level))
    else:
        print(result.summary(options.level))
    if options.report:
        write_pairs(options.report, result)
    if unsaved:
        raise InputError(unsaved)


def _known(runs: Runs, x: "ArrayLike", y: "ArrayLike") -> Bool[np.ndarray, " runs"]:
    return are_known(np.column_stack([*runs.x.values(), *runs.y.values()]), np.column_stack([x, y]))


def _held_out(emulators: "Several", options: Namespace) -> Runs:
    runs = runs_for(options, emulators)
    if (known := _known(runs, emulators.x, emulators.y)).any():
        warn(
            f"{runs.table.place(np.flatnonzero(known))}: the emulator was fitted to {known.sum()} "
            "of these runs, so the check flatters it. Hold out runs that it has not seen."
        )
    return runs


def _print_columns(columns: Mapping[str, Iterable[object]], options: Namespace) -> None:
    if options.json:
        print_json(columns)
    else:
        write_table(columns, sys.stdout)
