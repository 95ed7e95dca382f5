"""The few runs without which the rest agree far better.

The worst run is deleted, then the worst of the rest, and so on, since one wrong run hides others
like it (Rosner, 1983). One rule then says how many of them stand apart.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jgp.inference.diagnostics import MOST_SUSPECTS
from jgp.model.conditioning import Conditioned
from jgp.model.factorisation import solve_lower
from jgp.model.runs import Runs
from jgp.prediction.mixture import Mixture
from jgp.runtime.precision import library_for

# A suspect run is this many standard deviations from what the sound runs predict, this many times
# further than any of those, and this share of the spread of y.
OUTLYING, GAP, MATERIAL = 6.0, 2.0, 0.2
# The share of the posterior that must find it so. The posterior has seen the run, and much of it
# has turned rough to explain it.
LEAST_VOTE = 0.25
# A neighbour bears a run out with this share of its error, at this many standard deviations.
NEIGHBOURS, FLANK, NOTABLE = 4, 0.1, 2.0
OUTLYING_TOGETHER = 4.5  # for each of several, which together make the process look rough
TURNS = np.arange(MOST_SUSPECTS + 1)

Deleted = Float[Array | np.ndarray, " turns"]


def suspects(mixture: Mixture) -> Int[Array, " most"]:
    """The user's rows that the posterior finds suspect, in order, padded with −1. Pure."""
    runs = mixture.runs
    votes = mixture.weights @ mixture.map(lambda one: 1.0 * _suspects(one, runs), MOST_SUSPECTS)
    rows = jnp.flatnonzero(votes > LEAST_VOTE, size=MOST_SUSPECTS, fill_value=-1)
    rows = jnp.sort(jnp.where(rows >= 0, runs.numbers[rows], 2**62))
    return jnp.where(rows < 2**62, rows, -1)


def suspects_among(
    errors: Float[np.ndarray, " m"], scores: Float[np.ndarray, " m"], spread: float
) -> Bool[np.ndarray, " m"]:
    """Of predictions that are already made, by the sizes of their errors, plain and standardised.

    The sound runs' scores count as at least standard, so wide intervals name no run.
    """
    squares = np.fmin(scores, 1e100) ** 2
    order = np.argsort(-squares)
    ranked = np.append(squares[order], np.zeros(len(TURNS) + 1))
    rest = np.cumsum(ranked[::-1])[::-1][1 + TURNS] / np.maximum(len(order) - TURNS - 1, 1)
    count = _standing_apart(ranked[TURNS], np.maximum(rest, 1.0), -(-len(order) // 8))
    return np.isin(np.arange(len(order)), order[:count]) & (errors > MATERIAL * spread)


def _standing_apart(squares: Deleted, variance: Deleted, most: Array | int) -> Int[Array, ""]:
    """How many, given each deleted run's squared score and the variance of those still left."""
    library = library_for(squares)
    needed = np.where(TURNS == 0, OUTLYING, OUTLYING_TOGETHER) ** 2 * variance
    apart = (squares > needed) & (squares > GAP**2 * library.roll(squares, -1))
    return library.max((TURNS + 1) * (apart & (library.minimum(most, MOST_SUSPECTS) > TURNS)))


def _suspects(component: Conditioned, runs: Runs) -> Bool[Array, " N"]:
    """A wrong run spoils its neighbours' predictions, so it leaves Q by a rank-one update."""
    fitted, link = component.factorisation, component.link
    (trend, weights), precision = fitted.precision_parts(), fitted.precision_diagonal()

    def delete(state: tuple, turn: Array) -> tuple[tuple, tuple]:
        weights, precision, updates, kept = state
        run = jnp.argmax(jnp.where(kept, weights**2 / precision, -1.0))
        chosen = jnp.arange(len(kept)) == run
        inverse = solve_lower(fitted.lower, solve_lower(fitted.lower, 1.0 * chosen), True)
        root = jnp.sqrt(precision[run])
        update = (inverse - trend @ trend[run] - updates[:, run] @ updates) / root
        score = weights[run] / root
        state = weights - update * score, precision - update**2, updates.at[turn].set(update)
        return (*state, kept & ~chosen), (run, score**2, score / root)

    candidates = jnp.pad(runs.measured & runs.judged, (0, runs.size - len(runs.y)))
    first = weights, precision, jnp.zeros((len(TURNS), len(weights))), candidates
    order, squares, errors = jax.lax.scan(delete, first, jnp.asarray(TURNS))[1]
    degrees = jnp.sum(component.used) - runs.rank - TURNS - 1
    variance = (fitted.residual @ fitted.residual - jnp.cumsum(squares)) / degrees
    count = _standing_apart(squares, variance, runs.count // 8 * (runs.replicates is None))
    y = runs.y[order]
    material = jnp.abs(link.inverse(link.forward(y) - errors) - y) > MATERIAL * runs.scale
    notable = squares > NOTABLE**2 * variance[count]
    suspect = (count > TURNS) & material & ~_borne_out(component, runs, order, errors, notable)
    return jnp.zeros_like(runs.used).at[order].max(suspect)


def _borne_out(
    component: Conditioned,
    runs: Runs,
    rows: Int[Array, " k"],
    errors: Float[Array, " k"],
    notable: Bool[Array, " k"],
) -> Bool[Array, " k"]:
    """Whether a next neighbour of each row errs the same way, as on the flank of a sharp feature.

    A slip is alone. Runs that failed side by side are told by their one, far value.
    """
    near = jnp.where(runs.measured, component.model.kernel.cross(runs.x[rows], runs.x), -1.0)
    adjacent = near[:, rows] >= jax.lax.top_k(near, min(NEIGHBOURS + 1, len(runs.y)))[0][:, -1:]
    agrees = (errors / errors[:, None] > FLANK) & (runs.y[rows] != runs.y[rows, None])
    return jnp.any(adjacent & agrees & notable, axis=1)
