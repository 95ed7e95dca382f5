"""What follows a fit or a check: the saved file, the verdict and the report. It loads JAX."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from typing import cast

from jgp.analysis.joint import JointValidation
from jgp.analysis.validation import Validation
from jgp.cli import loading, records
from jgp.cli.destinations import save_somewhere
from jgp.cli.places import Places
from jgp.cli.reports import write_report
from jgp.cli.streams import print_json, print_results
from jgp.emulator.emulator import Emulator
from jgp.emulator.fit import Several
from jgp.emulator.joint import JointEmulator
from jgp.emulator.summary import figures, summarise
from jgp.emulator.verdict import Evidence, Terms, concerns_of, evidence_of, judge
from jgp.runtime.errors import InputError, warn


def answer_fit(make: Callable[[], Emulator | Several], places: Places, options: Namespace) -> None:
    """Save first, so that nothing later can lose the fit."""
    unsaved = None
    try:
        with places.in_messages() as said:
            fitted = loading.together(made := make())
            unsaved = save_somewhere(made, options.save) if options.save else None
            if isinstance(fitted, JointEmulator):
                whole = fitted.validate(level=options.level)
                said += whole.concerns
            else:
                checked = [(one, _evidence(one, options.level, said)) for one in fitted]
        if isinstance(fitted, JointEmulator):
            _answer_joint(fitted, whole, _terms(places), options)
        else:
            _answer_each(checked, _terms(places), options)
    finally:
        if unsaved:
            raise InputError(unsaved)


def _evidence(emulator: Emulator, level: float, said: list[str]) -> Evidence:
    evidence = evidence_of(emulator)
    said += evidence.validation.concerns if evidence.validation else ()  # in the verdict
    if evidence.validation and evidence.validation.level != level:
        again = emulator.validate(groups=emulator.origin.groups, level=level)
        return evidence._replace(validation=again)
    return evidence


def _answer_joint(
    fitted: JointEmulator, whole: JointValidation, terms: Terms, options: Namespace
) -> None:
    if options.json:
        verdict = judge(*fitted._as_one(whole), terms)
        print_json(_whole_record(whole, terms) | {"verdict": verdict._asdict()})
    else:
        print(fitted._summary(whole, terms))
    if options.report:
        write_report(options, [(fitted, whole)], terms)


def _answer_each(
    checked: list[tuple[Emulator, Evidence]], terms: Terms, options: Namespace
) -> None:
    if options.json:
        results = {}
        for one, evidence in checked:
            verdict = judge(one, evidence, terms)
            results[one.output_name] = records.fit_record(one, evidence, verdict)
            for concern in verdict.concerns:
                warn(f"Output {one.output_name}: " * (len(checked) > 1) + concern)
        print_json(results)
    else:
        print("\n\n".join(summarise(one, evidence, terms) for one, evidence in checked))
    if options.report:
        write_report(options, [(one, own.validation) for one, own in checked], terms)


def answer_validation(
    emulators: Several, checked: Mapping[str, Validation], places: Places, options: Namespace
) -> None:
    terms = _terms(places)

    def record(validation: Validation) -> dict[str, object]:
        return {**records.validation_record(validation), "concerns": concerns_of(validation, terms)}

    def text(validation: Validation) -> str:
        return "\n".join([*figures(validation), *concerns_of(validation, terms)])

    if not isinstance(checked, JointValidation) or options.output:
        print_results(checked, record, text, options.json)
    elif options.json:
        print_json(_whole_record(checked, terms))
    else:
        print("\n".join([repr(checked).partition("\n")[0], *concerns_of(checked, terms)]))
    if options.report and isinstance(emulators, JointEmulator):
        write_report(options, [(emulators, cast(JointValidation, checked))], terms)
    elif options.report:
        write_report(options, list(zip(emulators.members, checked.values(), strict=True)), terms)


def _whole_record(validation: JointValidation, terms: Terms) -> dict[str, object]:
    names = "method", "level", "normalised_rmse", "coverage"
    return {name: getattr(validation, name) for name in names} | {
        "concerns": concerns_of(validation, terms)
    }


def _terms(places: Places) -> Terms:
    return Terms(places, "'jgp design'", "'jgp validate --folds 5'")
