"""Model selection: fit the model as given, then each candidate that the best so far suggests.

A likelihood scores densities, and a user scores errors in y. So fits are compared by the CRPS of
their leave-one-out predictions (Gneiting and Raftery, 2007), and a candidate is kept if it gains
more than the standard error of that comparison. A simpler one may even lose as much (Breiman et
al., 1984, section 3.4.3).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jgp.emulator.candidates import CANDIDATES, Candidate, Trial, can_vary
from jgp.inference.base import Inference, Starts
from jgp.model.heteroscedastic import Heteroscedastic
from jgp.model.posterior import Posterior
from jgp.prediction.building import Recalibration, build
from jgp.prediction.checking import with_findings
from jgp.runtime.loops import iterate, when
from jgp.runtime.precision import is_transformed, library_for, on_host

MOST_REFITS = 4
NAMES = ("as given", *(candidate.name for candidate in CANDIDATES))
_MARGINS = (0.0, *(candidate.margin for candidate in CANDIDATES))

Record = Float[Array, "fits 4"]
"""The fields of a `Comparison` for each fit, with a place in `NAMES` first. The rest is NaN."""


class Comparison(NamedTuple):
    """One model that a fit tried.

    Attributes:
        score: its leave-one-out CRPS over the standard deviation of y. Less is better.
        std_error: of the difference between its score and that of the best model before it.
        kept: whether it took that one's place.
    """

    name: str
    score: float
    std_error: float
    kept: bool


class _Search(NamedTuple):
    """`turn` is the place in `NAMES` of the `proposed` model, and −1 once there is none."""

    best: Trial
    proposed: Posterior
    turn: Int[Array, ""]
    rounds_left: Int[Array, " names"]
    fits: Int[Array, ""]
    record: Record


def select_model(
    inference: Inference,
    posterior: Posterior,
    key: PRNGKeyArray,
    starts: Starts,
    components: int,
    recalibration: Recalibration,
    progress: bool | None,
) -> tuple[Trial, Record]:
    """The best fit of a detached posterior, with the evaluations of them all."""

    def attempt(proposed: Posterior) -> Trial:
        draws = inference.run(proposed, key, starts, progress)
        predictor, draws, parameters = build(proposed, draws, components, recalibration)
        draws, check = on_host((draws, predictor.check(0.95)))
        return Trial(proposed, with_findings(draws, check.findings), parameters, predictor, check)

    def step(search: _Search) -> _Search:
        return _with_proposal(_compared(search, attempt(search.proposed)))

    blank = None
    if is_transformed(posterior, key, starts):  # A compiled loop needs its shapes to begin with.
        if can_vary(posterior):
            noise = Heteroscedastic.none(posterior.runs.x.shape[1])
            posterior = posterior.with_model(dataclasses.replace(posterior.model, _noise=noise))
        attempt = jax.jit(attempt)  # so that it is traced once
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, posterior))
    library = np if blank is None else jnp
    rounds, zero = np.array([1, *(one.rounds for one in CANDIDATES)]), library.zeros((), int)
    record = np.full((1 + MOST_REFITS, 4), np.nan)
    search = _Search(blank, posterior, zero, rounds, zero, record)  # type: ignore[arg-type]
    search = iterate(step, search, lambda search: search.turn >= 0, "", False)
    return search.best, search.record


def comparisons(record: Record, names: tuple[str, ...]) -> tuple[Comparison, ...]:
    rows = (row for row in np.asarray(record).tolist() if not np.isnan(row[0]))
    return tuple(
        Comparison(names[int(at)], score, error, bool(kept)) for at, score, error, kept in rows
    )


def _compared(search: _Search, trial: Trial) -> _Search:
    """With the better of the trial and the best so far."""
    library, best = library_for(trial), search.best or trial
    used = on_host(trial.predictor.mixture.runs).judged
    own, others = (used * library.fmin(one.check.scores, 1e9) for one in (trial, best))  # or NaN
    score, gain = own.sum() / used.sum(), (others - own).sum() / used.sum()
    error = (search.fits > 0) * library.linalg.norm(used * (others - own - gain)) / used.sum()
    # The extremes of a symmetric design tie too, but nothing there is cut off.
    limits = on_host([one.posterior.runs.limits for one in (trial, best)])
    is_borne_out = trial.check.cut_off | library.all(limits[0] == limits[1])
    kept = (search.fits == 0) | (
        gain > library.asarray(_MARGINS)[search.turn] * error
    ) & is_borne_out

    work = (
        trial.draws.diagnostics.evaluations + (search.fits > 0) * best.draws.diagnostics.evaluations
    )
    best, row = when(kept, lambda: trial, best), library.array([search.turn, score, error, kept])
    is_own = np.arange(len(NAMES)) == search.turn
    return search._replace(
        best=best._replace(draws=best.draws.report(evaluations=work)),
        rounds_left=library.where(is_own, kept * (search.rounds_left - 1), search.rounds_left),
        fits=search.fits + 1,
        record=library.where(
            np.arange(1 + MOST_REFITS)[:, None] == search.fits, row, search.record
        ),
    )


def _with_proposal(search: _Search) -> _Search:
    """With the first candidate that is worth a fit."""
    best, library = on_host(search.best), library_for(search)
    proposed, turn = search.best.posterior, library.full((), -1)

    def propose(candidate: Candidate, place: int) -> tuple[Posterior, Int[Array, ""]]:
        posterior, is_worthwhile = candidate.propose(search.best)
        return posterior, library.where(is_worthwhile, place, -1)

    for place, candidate in enumerate(CANDIDATES, 1):
        suggested = candidate.is_suggested(best)
        if suggested is not False:
            is_open = (turn < 0) & (search.rounds_left[place] > 0) & (search.fits <= MOST_REFITS)
            work = functools.partial(propose, candidate, place)
            proposed, turn = when(is_open & suggested, work, (proposed, turn))
    return search._replace(proposed=proposed, turn=turn)
