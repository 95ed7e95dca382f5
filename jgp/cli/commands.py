"""What each command does. Tables are read first, so that a bad one is refused at once."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

import jgp
from jgp.cli import loading, records
from jgp.cli.loading import named_columns, open_emulators, open_table, rows_as_lines
from jgp.cli.reports import check_report, write_report
from jgp.cli.streams import print_json, tell
from jgp.cli.tables import write_table
from jgp.runtime.errors import InputError, warn


def design(options: Namespace) -> None:
    if loading.is_saved_emulator(options.source):
        chosen = jgp.Emulators(tuple(open_emulators(options.source, options.output)))
        names, runs = chosen.input_names, jgp.design.augment(chosen, options.runs, options.key)
    else:
        if options.output:
            raise InputError(f"--output needs a saved emulator, and {options.source} is not one.")
        ranges = loading.ranges_of(open_table(options.source, options))
        names = tuple(ranges)
        runs = jgp.design.latin_hypercube(
            options.runs, np.array([*ranges.values()]), key=options.key
        )
    _print_columns(dict(zip(names, runs.T, strict=True)), options)


def fit(options: Namespace) -> None:
    _check_files(options, options.table, options.ranges)
    table = open_table(options.table, options)
    lists = options.output, options.inputs, options.ignore
    outputs, inputs, ignored = (loading.column_list(table, names) for names in lists)
    ranges = {}
    if options.ranges:
        listed = loading.ranges_of(open_table(options.ranges, options, filtered=False))
        ranges = {table.find(name): listed[name] for name in listed if name in table or not inputs}
    inputs, notes = table.choose_inputs(outputs, inputs or list(ranges) or None, ignored)
    loading.tell_notes(notes)
    for name in inputs if options.ranges else ():
        if name not in ranges:
            raise InputError(f"{options.ranges} has no range for the input {name!r}.")
    x, y = named_columns(table, inputs), named_columns(table, outputs)
    bounds = [ranges[name] for name in inputs] if ranges else None
    with rows_as_lines(table):
        fitted = jgp.fit(x, y, options.preset, bounds, options.key)  # type: ignore[arg-type]
    _finish_fit(fitted, options)


def update(options: Namespace) -> None:
    _check_files(options, options.table)  # --save may replace the emulator
    table, saved = open_table(options.table, options), jgp.load(options.emulator)
    outputs = [one.output_name for one in loading.each_output(saved)]
    runs = np.column_stack([*named_columns(table, [*saved.input_names, *outputs]).values()])
    # A table that has grown holds the old runs too.
    known = set(map(tuple, np.column_stack([saved.x, saved.y])))
    new = np.array([tuple(run) not in known for run in runs])
    if not new.any():
        raise InputError(f"{options.emulator} already has every run in {table.source}.")
    if not new.all():
        tell(f"note: {np.sum(~new)} of the runs were in the emulator already, and are skipped.")
    x, y = np.split(runs[new], [-len(outputs)], axis=1)
    with rows_as_lines(replace(table, lines=tuple(compress(table.lines, new))), len(saved.y)):
        fitted = saved.update(x, y, options.key)
    _finish_fit(fitted, options)


def predict(options: Namespace) -> None:
    table = open_table(options.table, options)
    emulators = open_emulators(options.emulator, options.output)
    x, (low, high) = named_columns(table, emulators[0].input_names), emulators[0].bounds.T
    points, columns = np.column_stack([*x.values()]), dict(x)
    for emulator in emulators:
        with rows_as_lines(table):
            prediction = emulator.predict(points)
        found = prediction.mean, prediction.std, *prediction.interval(options.level)
        for suffix, values in zip(("mean", "std", "low", "high"), found, strict=True):
            if (name := f"{emulator.output_name}_{suffix}") in columns:
                raise InputError(
                    f"The input {name!r} has the name of a result. Rename it and refit."
                )
            columns[name] = values
    # The runs seldom reach the very ends of the ranges, so a small step beyond is no news.
    beyond = np.abs(points - (low + high) / 2) > 0.6 * (high - low)
    for row, column in np.argwhere(beyond)[:1]:
        warn(
            f"{beyond.any(axis=1).sum()} of the rows lie well outside the emulator's ranges, "
            f"first at line {table.lines[row]}, column {list(x)[column]!r}."
        )
    _print_columns(columns, options)


def validate(options: Namespace) -> None:
    if options.table and options.folds:
        raise InputError("Give a table of held-out runs or --folds, not both.")
    if options.where and not options.table:
        raise InputError("--where needs a table of held-out runs.")
    _check_files(options, options.table, options.emulator)
    table = open_table(options.table, options) if options.table else None
    checked, settings = [], {"level": options.level, "key": options.key}
    for emulator in open_emulators(options.emulator, options.output):
        if table is not None:
            *x, y = named_columns(table, [*emulator.input_names, emulator.output_name]).values()
            with rows_as_lines(table):
                validation = emulator.validate(np.column_stack(x), y, **settings)
        elif options.folds:
            validation = emulator.cross_validate(options.folds, **settings)
        else:
            validation = emulator.validate(**settings)
        checked.append((emulator, validation))
    results = {emulator.output_name: validation for emulator, validation in checked}
    _print_results(results, records.validation_record, options)
    if options.report:
        write_report(options, checked)


def sensitivity(options: Namespace) -> None:
    results = {
        emulator.output_name: emulator.sensitivity(level=options.level, key=options.key)
        for emulator in open_emulators(options.emulator, options.output)
    }
    _print_results(results, records.sensitivity_record, options)


def integrate(options: Namespace) -> None:
    rows = []
    for emulator in open_emulators(options.emulator, options.output):
        integral = emulator.integrate()
        volume = float(integral.volume)
        spread = np.array([integral.std_error, *integral.interval(options.level)]) / volume
        rows.append((emulator.output_name, integral.mean, *spread, volume, integral.value))
    names = ("output", "mean", "mean_std", "mean_low", "mean_high", "volume", "integral")
    _print_columns(dict(zip(names, zip(*rows, strict=True), strict=True)), options)


def _check_files(options: Namespace, *sources: str | None) -> None:
    check_report(options.report)
    loading.check_destinations(options, *sources)


def _finish_fit(fitted: Any, options: Namespace) -> None:
    """Save first, so that nothing later can lose the fit."""
    if options.save:
        fitted.save(options.save)
    checked = [(one, one.validate(level=options.level)) for one in loading.each_output(fitted)]
    if options.json:
        print_json(
            {
                one.output_name: {
                    **records.fit_record(one),
                    "validation": records.validation_record(validation),
                }
                for one, validation in checked
            }
        )
    else:
        print("\n\n".join(f"{one}\n  {validation}" for one, validation in checked))
    if options.report:
        write_report(options, checked)


def _print_columns(columns: Mapping[str, Any], options: Namespace) -> None:
    if options.json:
        print_json(columns)
    else:
        write_table(columns, sys.stdout)


def _print_results(results: Mapping[str, Any], record: Any, options: Namespace) -> None:
    if options.json:
        print_json({name: record(result) for name, result in results.items()})
    else:
        print("\n\n".join(f"{name}, {result}" for name, result in results.items()))
