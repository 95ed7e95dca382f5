"""Inference that checks itself, and tries another form of the model where the runs suggest one.

A likelihood scores densities, and a user scores errors in y. They part where a model can make
some runs nearly certain at the expense of the rest, so the forms compete by leave-one-out on y.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jgp.emulator import forms
from jgp.emulator.forms import Form, with_places
from jgp.inference.base import Draws, Inference, Starts
from jgp.model.posterior import Posterior
from jgp.prediction.building import build
from jgp.prediction.checking import Check, with_findings
from jgp.runtime.batching import select
from jgp.runtime.compiling import cold_jit
from jgp.runtime.loops import iterate, when
from jgp.runtime.precision import detach, is_traced, on_host

STRONG_WARP = 2.0  # one end of the input is then stretched seven times more than the other
SMALL_ERROR = 0.15  # of the spread of y: a warp that achieves it has done no harm
# Many runs can overrule the prior, and fold half of an input away for the sake of one jump.
EXTREME_WARP, HANDICAP = 4.0, 1.3
STRONG_BEND = 0.2  # the exponent's distance from 1, times how far the noise has one size in y
POLYNOMIAL_NUGGET = 100.0  # Left free, a process with nothing to explain would pose as the noise.
NOISY = 0.01  # of the spread of y: an error that, if it is mostly noise, is worth a closer look
SLIGHT = 0.003  # of the spread of y: an error that is not worth a spline or a ridge
# The forms, each with the share of the best error that it must get below. Errors within a tenth
# tell nothing, but noise keeps all errors that close, so the forms that are meant for it need less.
AS_GIVEN, CUT_OFF, UNWARPED, UNTRANSFORMED, POLYNOMIAL, SPLINE, RIDGE = range(7)
UNEVEN, UNEVEN_AGAIN = 7, 8
GAINS = np.array([np.inf, 0.9, 0.9, 1.0, 1.0, 0.9, 0.98, 1.05, 1.05])


class _Outcome(NamedTuple):
    """A form's fit, and the further shapes that its errors suggest."""

    form: Form
    turn: Any
    draws: Draws
    error: Float[Array, ""]
    suggested: Form
    flattery: Float[Array, ""]
    noisy: Bool[Array, ""]


class _Search(NamedTuple):
    """The best so far, and which of the forms have yet to be tried."""

    best: Any
    wanted: Bool[Array, " forms"]
    evaluations: Any


def choose(
    inference: Inference,
    posterior: Posterior,
    key: PRNGKeyArray,
    starts: Starts,
    components: int,
    progress: bool | None,
) -> tuple[Form, Draws, Any]:
    """Infer the model as it is, and then in each other form that the runs suggest.

    Outside a transformation it also gives the predictor and the parameters that were judged.
    """
    posterior, starts = with_places(posterior, key, starts, progress)
    if not posterior.model.self_check:
        return forms.given(posterior), inference.run(posterior, key, starts, progress), None
    fixed, starts = detach((posterior, starts))
    given, built = forms.given(fixed), None

    def attempt(turn: Any, best: _Outcome | None) -> tuple[_Outcome, Any]:
        form = given if best is None else on_host(_form(fixed, turn, given, best))
        posed = form.of(fixed)
        draws = inference.run(posed, key, starts, progress)
        predictor, draws, parameters = build(posed, draws, components)
        many, found = fixed.model.is_local(len(fixed.runs.y)), predictor.check(0.95)
        outcome, doubts = _outcome(form, turn, draws, parameters, found, many)
        mixture, plain = predictor.mixture, (form, np.ones(()), np.zeros(2, bool))
        noisy = on_host(outcome.noisy) & (turn != UNEVEN_AGAIN)
        suggested, flattery, more = when(
            noisy, lambda: forms.suggest(mixture, form, outcome.error), plain
        )
        rough = (on_host(found.error) > SLIGHT) & (turn < UNEVEN)
        suggested, shapes = forms.suggest_shapes(mixture, suggested, found.error, rough)
        outcome = outcome._replace(suggested=suggested, flattery=flattery)
        return outcome, ((doubts, shapes, more), (predictor, parameters))

    def step(search: _Search) -> _Search:
        nonlocal built
        turn = on_host(search.wanted).argmax()
        outcome, (doubts, judged) = attempt(turn, search.best)
        search, better = _advance(search._replace(best=search.best or outcome), outcome, doubts)
        if not is_traced(better) and better:
            built = judged
        return search

    search = _Search(None, _first_wanted(fixed, given), np.zeros((), int))
    if is_traced(search, fixed, key, starts):  # A compiled loop needs shapes to begin with.
        shapes = jax.eval_shape(lambda turn: attempt(turn, None)[0], np.zeros((), int))
        search = search._replace(best=jax.tree.map(jnp.zeros_like, shapes))
    search = iterate(step, search, lambda search: on_host(search.wanted).any(), "", False)
    form, _, draws, *_ = on_host(search.best)
    draws = draws.report(evaluations=search.evaluations)
    if is_traced(posterior):
        return form, inference._attach(form.of(posterior), draws), None
    return form, draws, built


@cold_jit
def _first_wanted(posterior: Posterior, given: Form) -> Bool[Array, " forms"]:
    piled = given.limits is not None and jnp.any(forms.piles(posterior.runs) != given.limits)
    return jnp.zeros(len(GAINS), bool).at[AS_GIVEN].set(True).at[CUT_OFF].set(piled)


@cold_jit
def _form(posterior: Posterior, turn: Any, given: Form, so_far: _Outcome) -> Form:
    best, suggested = so_far.form, so_far.suggested
    warps = posterior.each_coordinate(lambda one: one.name == "warp")
    pinned = jnp.where((turn == UNWARPED) & warps, 0.0, given.pinned)
    plain = (turn == UNTRANSFORMED) | (turn == POLYNOMIAL)
    pinned = jnp.where(plain, posterior.placed(pinned, "exponent", 1.0), pinned)
    quiet = posterior.placed(pinned, "nugget", POLYNOMIAL_NUGGET)
    pinned = jnp.where(turn == POLYNOMIAL, quiet, pinned)
    form = select(turn == POLYNOMIAL, given._replace(degrees=suggested.degrees), given)
    if given.limits is not None:
        form = select(turn == CUT_OFF, form._replace(limits=forms.piles(posterior.runs)), form)

    def holding(name: str, applies: Any) -> Array:
        held = posterior.each_coordinate(lambda one: one.name == name) & applies
        return jnp.where(held, jnp.mean(so_far.draws.positions, axis=(0, 1)), best.pinned)

    # Left free, the exponent would undo the spline or the unevenness, which were learned on its
    # scale, and short ranges would pose as the noise.
    curved = best._replace(pinned=holding("exponent", True), spline=suggested.spline)
    uneven = curved._replace(spline=best.spline, unevenness=suggested.unevenness)
    oblique = best._replace(pinned=holding("theta", so_far.noisy), ridge=suggested.ridge)
    form = select(turn == SPLINE, curved, form._replace(pinned=pinned))
    form = select(turn == RIDGE, oblique, form)
    return select(turn >= UNEVEN, uneven, form)


@cold_jit
def _outcome(
    form: Form, turn: Any, draws: Draws, parameters: dict, found: Check, many: bool
) -> tuple[_Outcome, Bool[Array, " 2"]]:
    """With whether the warps and the transform are worth a challenge.

    Noise in y reaches the latent scale by the transform's slope at each run, which biases the fit
    where the noise is large and the transform bends.
    """

    def mean(name: str, absent: float) -> Array:
        return jnp.mean(parameters.get(name, jnp.full((1, 1), absent)), axis=(0, 1))

    warp, failed = jnp.max(jnp.abs(mean("warp", 0.0))), jnp.isnan(found.error)
    warped = warp > STRONG_WARP
    folded = many & (failed | (warp > EXTREME_WARP) & (found.error > NOISY))
    bends = jnp.abs(parameters.get("exponent", 1.0) - 1) * parameters.get("additive", 0.0)
    doubts = jnp.stack([warped, jnp.mean(bends) > STRONG_BEND])
    # The extremes of a symmetric design tie too, but nothing there is cut off.
    error = jnp.where(((turn != CUT_OFF) | found.cut_off) & ~failed, found.error, jnp.inf)
    error *= jnp.where(folded, HANDICAP, 1.0)
    # One wrong run would pass for a patch of noise, and no longer be named.
    noisy = (found.noisiness > 0.5) & (found.error > NOISY) & jnp.all(found.findings.suspects < 0)
    outcome = _Outcome(
        form, turn, with_findings(draws, found.findings), error, form, jnp.ones(()), noisy
    )
    return outcome, (doubts & (found.error > SMALL_ERROR)).at[0].max(folded)


@cold_jit
def _advance(search: _Search, outcome: _Outcome, doubts: tuple) -> tuple[_Search, Array]:
    turn, first = outcome.turn, outcome.turn == AS_GIVEN
    error = outcome.error * jnp.where(turn == POLYNOMIAL, search.best.flattery, 1.0)
    better = first | (error < jnp.asarray(GAINS)[turn] * search.best.error)
    (warped, bent), shapes, (polynomial, uneven) = doubts
    later = [
        polynomial & (turn < POLYNOMIAL),
        *shapes,
        uneven & (turn < UNEVEN),
        turn == UNEVEN,
    ]
    challenges = jnp.stack([warped & first, bent & first, *later])
    wanted = search.wanted.at[turn].set(False)
    # A limit can beat a transform that is biased by noise, and still lose to no transform.
    challenges = challenges.at[1].max(wanted[UNTRANSFORMED] & (turn == CUT_OFF))
    advanced = _Search(
        select(better, outcome, search.best),
        wanted.at[UNWARPED:].set(jnp.where(better, challenges, wanted[UNWARPED:])),
        search.evaluations + outcome.draws.diagnostics.evaluations,
    )
    return advanced, better
