"""A quasi-Newton search with a weak Wolfe line search, at one evaluation a step.

The objective appears once in the compiled loop, and members of a batch never wait for one
another's line searches. No step has a loop of its own, which an accelerator would run in sequence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jgp.runtime.batching import select

Vector = Float[Array, " p"]
Matrix = Float[Array, "p p"]
Scalar = Float[Array, ""]

LONGEST_STEP = 3.0  # A longer one can land on a plateau, where the gradient vanishes.
MOST_TRIALS = 10
PATIENCE = 3
MOST_PAIRS = 40


class Pairs(NamedTuple):
    """L-BFGS's latest steps and changes of gradient, oldest first, after any rows of zeros."""

    steps: Float[Array, "m p"]
    changes: Float[Array, "m p"]


class Descent(NamedTuple):
    """The best point so far, and the line search from it, which brackets `step`."""

    position: Vector
    value: Scalar
    gradient: Vector
    direction: Vector
    memory: Pairs | Matrix
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    trials: Int[Array, ""]
    stalls: Int[Array, ""]
    evaluations: Int[Array, ""]
    stopped: Bool[Array, ""]

    @property
    def trial(self) -> Vector:
        """The point to evaluate next."""
        return self.position + self.step * self.direction


def begin(position: Vector, inverse_hessian: Matrix | None = None) -> Descent:
    """A search whose first step evaluates its start. It is L-BFGS.

    Given a first guess of the inverse Hessian it is BFGS, whose `memory` is that whole matrix.
    """
    zeros, count, infinite = jnp.zeros_like(position), jnp.zeros((), int), jnp.array(jnp.inf, float)
    blank = jnp.zeros((min(2 * len(position) + 2, MOST_PAIRS), len(position)))
    memory = Pairs(blank, blank) if inverse_hessian is None else inverse_hessian
    step, stopped = jnp.zeros(()), jnp.zeros((), bool)
    return Descent(
        position, infinite, zeros, zeros, memory, step, step, infinite, count, count, count, stopped
    )


def descend(objective: Callable[[Vector], Scalar], state: Descent, tolerance: float) -> Descent:
    """Try one point, then either move there or shorten or lengthen the step."""
    return settle(state, *jax.value_and_grad(objective)(state.trial), tolerance)


def settle(state: Descent, value: Scalar, gradient: Vector, tolerance: float) -> Descent:
    """As `descend`, given the objective and its gradient at the `trial` point."""
    position = state.trial
    slope, new_slope = state.gradient @ state.direction, gradient @ state.direction
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    lower = finite & (value <= state.value + 1e-4 * state.step * slope)
    curved = new_slope >= 0.9 * slope
    longest = LONGEST_STEP / jnp.max(jnp.abs(state.direction), initial=0.0)
    accept = lower & (curved | (state.step >= longest) | (state.trials >= 4))
    state = state._replace(evaluations=state.evaluations + 1)

    ascent, memory = _learn(state, gradient, new_slope > slope)
    stalls = jnp.where(state.value - value < tolerance, state.stalls + 1, 0)
    moved = begin(position)._replace(
        memory=memory,
        value=value,
        gradient=gradient,
        direction=-ascent,
        step=jnp.minimum(1.0, LONGEST_STEP / jnp.max(jnp.abs(ascent), initial=0.0)),
        stalls=stalls,
        evaluations=state.evaluations,
        stopped=(stalls >= PATIENCE) | ~(gradient @ ascent > 1e-14),
    )

    too_short = jnp.where(lower, state.step, state.too_short)
    too_long = jnp.where(lower, state.too_long, state.step)
    inside = too_short + (too_long - too_short) * jnp.where(too_short > 0, 0.5, 0.25)
    searching = state._replace(
        step=jnp.where(jnp.isinf(too_long), jnp.minimum(4 * state.step, longest), inside),
        too_short=too_short,
        too_long=too_long,
        trials=state.trials + 1,
        stopped=(state.trials >= MOST_TRIALS) | jnp.isinf(state.value),
    )
    return select(accept, moved, searching)


def _learn(
    state: Descent, gradient: Vector, convex: Bool[Array, ""]
) -> tuple[Vector, Pairs | Matrix]:
    """The inverse Hessian times the gradient at the trial point, and the memory with that point.

    A step without positive curvature would spoil the memory, so it is passed over.
    """
    step, change = state.step * state.direction, gradient - state.gradient
    if isinstance(state.memory, Pairs):
        newest = zip(state.memory, (step, change), strict=True)
        pairs = Pairs(*(jnp.vstack([rows[1:], row]) for rows, row in newest))
        pairs = select(convex, pairs, state.memory)
        return _limited(pairs, gradient), pairs
    # Nocedal and Wright (2006), 6.17
    rho, image = jnp.where(convex, 1 / (step @ change), 0.0), state.memory @ change
    half = rho * ((1 + rho * change @ image) * step / 2 - image)
    inverse = state.memory + half[:, None] * step + step[:, None] * half
    return inverse @ gradient, inverse


def _limited(pairs: Pairs, gradient: Vector) -> Vector:
    """L-BFGS's inverse Hessian times the gradient (Byrd, Nocedal and Schnabel, 1994, 3.1)."""
    steps, changes = pairs
    products = steps @ changes.T
    curvatures = jnp.diag(products)
    upper = products + jnp.diag(curvatures == 0)  # Only its upper triangle is read.
    first = jnp.minimum(1.0, 1 / jnp.linalg.norm(gradient))
    scale = jnp.where(curvatures[-1] > 0, curvatures[-1] / (changes[-1] @ changes[-1]), first)
    weights = solve_triangular(upper, steps @ gradient)
    rest = scale * (gradient - weights @ changes)
    return rest + solve_triangular(upper, curvatures * weights - changes @ rest, "T") @ steps
