"""What follows a fit or a check: the saved file, the verdict and the report. It loads JAX."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from jgp.analysis.validation import Validation
from jgp.cli import loading, records
from jgp.cli.destinations import save_somewhere
from jgp.cli.places import Places
from jgp.cli.reports import write_report
from jgp.cli.streams import print_json, print_results
from jgp.emulator.joint import JointEmulator
from jgp.emulator.summary import figures, summarise
from jgp.emulator.verdict import Terms, concerns_of, evidence_of, judge
from jgp.runtime.errors import InputError, warn


def answer_fit(make: Callable[[], Any], places: Places, options: Namespace) -> None:
    """Save first, so that nothing later can lose the fit."""
    terms, checked = _terms(places), []
    with places.in_messages() as said:
        fitted = make()
        unsaved = save_somewhere(fitted, options.save) if options.save else None
        joint = fitted.validate(level=options.level) if isinstance(fitted, JointEmulator) else None
        said += joint.concerns if joint else ()
        for one in () if joint else loading.together(fitted):
            evidence = evidence_of(one)
            said += evidence.validation.concerns if evidence.validation else ()  # in the verdict
            if evidence.validation and evidence.validation.level != options.level:
                again = one.validate(groups=one.origin.groups, level=options.level)
                evidence = evidence._replace(validation=again)
            checked.append((one, evidence))
    try:
        if joint:
            _print_whole(joint, repr(fitted).partition("\n")[0], terms, options)
        elif options.json:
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
    finally:
        if unsaved:
            raise InputError(unsaved)


def answer_validation(emulators: Any, checked: Any, places: Places, options: Namespace) -> None:
    terms = _terms(places)
    if isinstance(emulators, JointEmulator) and not options.output:
        _print_whole(checked, "", terms, options)
        return

    def record(validation: Validation) -> dict[str, Any]:
        return {**records.validation_record(validation), "concerns": concerns_of(validation, terms)}

    def text(validation: Validation) -> str:
        return "\n".join([*figures(validation), *concerns_of(validation, terms)])

    print_results(checked, record, text, options.json)
    if options.report:
        write_report(options, list(zip(emulators, checked.values(), strict=True)), terms)


def _print_whole(validation: Any, title: str, terms: Terms, options: Namespace) -> None:
    concerns = concerns_of(validation, terms)
    if options.json:
        names = "method", "level", "normalised_rmse", "coverage"
        print_json({name: getattr(validation, name) for name in names} | {"concerns": concerns})
    else:
        print("\n".join([*[title] * bool(title), repr(validation).partition("\n")[0], *concerns]))


def _terms(places: Places) -> Terms:
    return Terms(places, "'jgp design'", "'jgp validate --folds 5'")
