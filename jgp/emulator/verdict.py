"""What an engineer asks first: can I trust it, how far, which inputs matter, and what next."""

import dataclasses
import textwrap
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jgp.analysis.joint import JointValidation
from jgp.analysis.sensitivity import Sensitivity, analyse
from jgp.analysis.validation import Validation
from jgp.emulator.box import validate
from jgp.emulator.fitted import Fitted
from jgp.inference.diagnostics import Status
from jgp.inputs.guessing import rare_levels
from jgp.inputs.kinds import Fidelity
from jgp.prediction.paths import FEATURES
from jgp.runtime.checks import as_key
from jgp.runtime.precision import in_float64

GOOD, ROUGH = 0.1, 0.5  # normalised errors
RUNS_PER_INPUT = 3  # with fewer, leave-one-out can be far too kind
LEAST_EMULATED = 10  # runs, beside those of other levels
SLIGHT = 0.01  # a share of the variance
MOST_LISTED = 8
RANKING = 8, 64  # the paths and the points of the sensitivity analysis that ranks the inputs
MOST_WORK = 2**23  # a path's terms × inputs², at which that takes several seconds
DEPENDENT = "A region's conditions make its inputs dependent."
TOO_SLOW = "There are too many runs and inputs to be quick. Ask for the sensitivity."

UNSETTLED = Status.NOT_CONVERGED | Status.POOR_MIXING | Status.DIVERGENT | Status.POOR_APPROXIMATION


def _rows(rows: Sequence[int]) -> str:
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows))} (counting from 0)"


class Terms(NamedTuple):
    """What the reader calls some runs, and their tools to add runs and to refit in folds."""

    place: Callable[[Sequence[int]], str] = _rows
    add: str = "jgp.design.augment"
    check: str = "cross_validate()"


class Evidence(NamedTuple):
    """A validation and each input's total Sobol' index, or else why they could not be had."""

    validation: Validation | None
    shares: Float[np.ndarray, " d"] | None
    obstacle: str = ""
    concerns: tuple[str, ...] = ()  # beyond the validation's own


class Verdict(NamedTuple):
    """A grade, which is good, fair, poor or unchecked, and sentences. Some may be empty."""

    grade: str
    trust: str
    error: str
    inputs: str
    next: str
    concerns: tuple[str, ...] = ()
    design: str = ""

    def entries(self) -> list[tuple[str, str]]:
        entries = [("Trust", self.trust), *(("", concern) for concern in self.concerns)]
        entries += [("Design", self.design), ("Error", self.error), ("Inputs", self.inputs)]
        entries += [("Next", self.next)]
        return [(label, text) for label, text in entries if text]

    def __str__(self) -> str:
        return "\n".join(
            textwrap.fill(
                text,
                96,
                initial_indent=f"  {label:<8}",
                subsequent_indent=" " * 10,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for label, text in self.entries()
        )


_GATHERED: dict[int, Evidence] = {}  # by identity, since an emulator's arrays have no hash


def evidence_of(emulator: Fitted) -> Evidence:
    """Leave-one-out and the inputs' shares, found once for each emulator. It never raises."""
    if id(emulator) in _GATHERED:
        return _GATHERED[id(emulator)]

    def rank() -> Sensitivity:
        own = emulator._predictor, emulator._kinds(), emulator.input_names
        return analyse(*own, 0.95, as_key(0), *RANKING)

    found = gathered(emulator, lambda: validate(emulator, emulator.origin.groups, 0.95), rank)
    if found.validation is not None:  # Under jax.jit it fails, and later it may not.
        _GATHERED[id(emulator)] = found
        weakref.finalize(emulator, _GATHERED.pop, id(emulator), None)
    return found


def gathered(
    emulator: Fitted, check: Callable[[], Validation], rank: Callable[[], Sensitivity]
) -> Evidence:
    validation = None
    try:
        with np.errstate(all="ignore"):
            emulator.require_concrete("validate")
            validation = in_float64(check)()
            if emulator.options.conditions:
                return Evidence(validation, None, DEPENDENT)
            if (FEATURES + emulator.mixture.runs.size) * emulator.x.shape[1] ** 2 > MOST_WORK:
                return Evidence(validation, None, TOO_SLOW)
            shares = in_float64(rank)().total.mean
            return Evidence(validation, shares if shares.any() else np.full_like(shares, np.nan))
    except Exception as error:  # A repr must describe a broken emulator too.
        return Evidence(validation, None, str(error).partition("\n")[0])


def judge(emulator: Fitted, evidence: Evidence, terms: Terms = Terms()) -> Verdict:
    validation, shares, obstacle, further = evidence
    if validation is None:
        return Verdict("unchecked", f"Unknown: it could not be checked. {obstacle}", "", "", "")
    concerns = concerns_of(dataclasses.replace(validation, box=None), terms) + further
    size, caveat, box = validation.normalised_rmse, _caveat(emulator, validation), validation.box
    overall, design = (box.rmse / validation.baseline, box.limitation) if box else (size, "")
    add = f"add runs where {terms.add} suggests"
    settle = "Deal with the doubts above, and fit again."
    if not validation.baseline:
        grade, trust = "unchecked", f"Unknown: {emulator.output_name} is the same in every run."
        step = "Check that this is the output you meant, or widen the ranges."
    elif not size < (GOOD if concerns else ROUGH):
        grade, trust = "poor", "Do not rely on it yet." + " Its errors are large." * (not concerns)
        step = settle if concerns else f"First {add}."
    elif box and design and size <= GOOD < overall:
        grade, trust = "fair", "Use it with care. It predicts the runs closely, but see below."
        if not overall < ROUGH:
            grade, trust = "poor", "Do not rely on it yet, except close to its runs."
        step = f"Add {box.needed} or more runs that vary every input, where {terms.add} suggests."
    elif concerns:
        grade, trust = "fair", "Use it with care. Its errors are small on the whole, but see below."
        step = settle
    elif caveat:
        grade, trust = "fair", f"Use it with care. {caveat}"
        step = f"Check it on new runs or with {terms.check}, and {add}."
    elif overall > GOOD:
        grade, trust = "fair", "Fair. It follows the trend, but misses some detail or noise."
        step = f"Use it with its intervals. Unless the output is noisy, {add}."
    elif _is_optimistic(emulator, validation):
        grade, trust = "good", "Good. It predicts the runs closely."
        trust += " Its parameters are a single estimate, so its intervals may be too narrow."
        step = f"Use it within the ranges of the runs. Check its intervals with {terms.check}."
    else:
        grade, trust = "good", "Good. It predicts the runs closely, and its intervals hold."
        step = f"Use it within the ranges of the runs. For a smaller error, {add}."
    if shares is None:
        ranking = f"They could not be ranked. {obstacle}"
    else:
        ranked = [not isinstance(kind, Fidelity) for kind in emulator._kinds()]
        is_unsure = grade == "poor" or (bool(design) and overall > GOOD)
        ranking = _ranking(
            np.array(emulator.input_names)[ranked].tolist(), shares[ranked], is_unsure
        )
    design += " Its intervals do not allow for that." * bool(box and box.narrow)
    error = _error(emulator, validation, terms)
    return Verdict(grade, trust, error, ranking, step, concerns, design)


def concerns_of(validation: Validation | JointValidation, terms: Terms) -> tuple[str, ...]:
    """The validation's concerns, with the runs named as the reader knows them."""
    rows = [int(row) for row in validation.suspect_runs]
    if not rows or terms.place is _rows:
        return validation.concerns
    subject, verb, them = ("runs", "disagree", "them") if rows[1:] else ("run", "disagrees", "it")
    return (
        *(concern for concern in validation.concerns if "from 0" not in concern),
        f"The {subject} at {terms.place(rows)} {verb} with the rest. Check {them} for a failure or "
        "a slip. If all is in order, the output changes sharply there, and needs more runs.",
    )


def _caveat(emulator: Fitted, validation: Validation) -> str:
    """Why a small error may not be the whole truth."""
    if flags := emulator.diagnostics.status & UNSETTLED:
        return f"The search for its parameters did not settle ({flags.name})."
    if validation.box and validation.box.narrow:
        return "Away from its runs, its intervals may be too narrow."
    usable = np.asarray(emulator.x)[np.isfinite(emulator.y)]
    if rare := rare_levels(usable, emulator.options.kinds, emulator.input_names):
        return rare
    runs, inputs = emulator.x.shape
    if (own := emulator._is_emulated.sum()) < min(runs, LEAST_EMULATED):
        return (
            f"Only {own} runs are of this level, so the error on new ones may be larger than below."
        )
    runs = own if emulator.origin.one_level else runs
    enough = RUNS_PER_INPUT * inputs * (2 if _is_optimistic(emulator, validation) else 1)
    if validation.method == "leave-one-out" and runs < enough:
        return "With so few runs for each input, the error on new runs may be larger than below."
    return ""


def _is_optimistic(emulator: Fitted, validation: Validation) -> bool:
    """A single estimate of the parameters has seen the very run that is left out."""
    return validation.method == "leave-one-out" and emulator.sampled.log_weights.size == 1


def _error(emulator: Fitted, validation: Validation, terms: Terms) -> str:
    if not validation.baseline:
        return ""
    sizes, held = np.abs(validation.errors), validation.covered.sum()
    worst, runs = int(validation.rows[sizes.argmax()]), len(np.unique(validation.rows))
    is_all = runs == np.isfinite(emulator.y[emulator._is_emulated]).sum()
    each = "each run" if is_all else f"each of {runs:,} random runs"
    each += " of this level" * (not emulator._is_emulated.all())
    how = {
        "hold-out": "on held-out runs",
        "leave-one-out": f"when {each} is left out in turn",
        "leave-group-out": "when each group is left out in turn",
    }.get(validation.method, f"by {validation.method} cross-validation")
    box, method = validation.box, f"{how}."
    if box and box.rmse > validation.rmse:
        method = f"is to be expected over the whole box. It is {_rounded(validation.rmse)} {how}."
    rmse, share = (box or validation).rmse, validation.normalised_rmse
    return (
        f"About {_rounded(rmse)} in {emulator.output_name}, or "
        f"{_rounded(100 * (rmse / validation.baseline if box else share))}% of its standard "
        f"deviation, {method} "
        f"The largest is {_rounded(sizes.max())}, at {terms.place([worst])}. "
        f"The {100 * validation.level:g}% intervals hold {held} of {len(sizes)} "
        f"{'runs' if runs == len(sizes) else 'values'}."
    )


def _ranking(names: Sequence[str], shares: Float[np.ndarray, " d"], is_unsure: bool) -> str:
    if not np.isfinite(shares).all():
        return ""
    order = np.argsort(-shares, kind="stable")
    leading = [index for index in order[:MOST_LISTED] if shares[index] >= SLIGHT] or [order[0]]
    text = ", ".join(f"{names[index]} {shares[index]:.0%}" for index in leading)
    text += " of the variance" + (", each with its interactions." if leading[1:] else ".")
    if len(rest := order[len(leading) :]):
        who = ", ".join(names[index] for index in rest)
        who = who if len(rest) <= MOST_LISTED else f"each of {len(rest)} others"
        text += f" Under {np.ceil(100 * max(shares[rest[0]], SLIGHT)):.0f}%: {who}."
    return text + " This ranking is as unsure as the fit." * is_unsure


def _rounded(value: float) -> str:
    """Two significant digits, with no exponent for numbers of everyday size."""
    return f"{float(f'{value:.2g}'):g}"
