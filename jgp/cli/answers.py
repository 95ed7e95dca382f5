"""What follows a fit or a check: the saved file, the verdict and the report. It loads JAX."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from jgp.analysis.joint import JointValidation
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
        if joint and options.json:
            whole, evidence = fitted._as_one(joint)
            verdict = judge(whole, evidence, terms)
            print_json(_whole_record(joint, terms) | {"verdict": verdict._asdict()})
        elif joint:
            print(fitted._summary(joint, terms))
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
            pages = [(fitted, joint)] if joint else [(one, own.validation) for one, own in checked]
            write_report(options, pages, terms)
    finally:
        if unsaved:
            raise InputError(unsaved)


def answer_validation(emulators: Any, checked: Any, places: Places, options: Namespace) -> None:
    terms = _terms(places)
    is_joint = isinstance(emulators, JointEmulator)

    def record(validation: Validation) -> dict[str, object]:
        return {**records.validation_record(validation), "concerns": concerns_of(validation, terms)}

    def text(validation: Validation) -> str:
        return "\n".join([*figures(validation), *concerns_of(validation, terms)])

    if not is_joint or options.output:
        print_results(checked, record, text, options.json)
    elif options.json:
        print_json(_whole_record(checked, terms))
    else:
        print("\n".join([repr(checked).partition("\n")[0], *concerns_of(checked, terms)]))
    if options.report:
        pages = (
            [(emulators, checked)] if is_joint else zip(emulators, checked.values(), strict=True)
        )
        write_report(options, list(pages), terms)


def _whole_record(validation: JointValidation, terms: Terms) -> dict[str, object]:
    names = "method", "level", "normalised_rmse", "coverage"
    return {name: getattr(validation, name) for name in names} | {
        "concerns": concerns_of(validation, terms)
    }


def _terms(places: Places) -> Terms:
    return Terms(places, "'jgp design'", "'jgp validate --folds 5'")
