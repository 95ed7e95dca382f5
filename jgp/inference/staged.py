"""Inferences that make one decision and then hand over to another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jgp.inference.base import Draws, Inference, Starts
from jgp.inference.mcmc import MCMC
from jgp.inference.mode import Mode
from jgp.model.posterior import Position, Posterior
from jgp.runtime.batching import batch_map
from jgp.runtime.compiling import hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.loops import iterate
from jgp.runtime.precision import detach, is_traced, on_host

OFF = -100.0  # a coordinate so low that a prior which starts at 0 gives 0 to rounding


class Hybrid(Inference):
    """Plug in a parameter's maximum likelihood estimate, and infer the rest (Chen et al., 4.2)."""

    plug_in: str
    then: Inference = MCMC()
    mode: Mode = Mode(use_prior=False)

    def run(
        self,
        posterior: Posterior,
        key: PRNGKeyArray,
        starts: Starts = None,
        progress: bool | None = None,
    ) -> Draws:
        chosen = _coordinates(posterior, self.plug_in)
        first = self.mode.run(posterior.with_likelihood("profile"), key, starts, progress)
        estimate = first.positions[0]
        given = posterior.pin(jnp.where(chosen, estimate[0], posterior.pinned))
        second = self.then.run(given, key, jnp.where(chosen, 0.0, estimate), progress)
        counts = on_host((first.diagnostics.evaluations, second.diagnostics.evaluations))
        return second.report(evaluations=counts[0] + counts[1])

    def _attach(self, posterior: Posterior, draws: Draws) -> Draws:
        """The draws no longer tell where the likelihood peaked, so the estimate stays put."""
        chosen = _coordinates(posterior, self.plug_in)
        given = posterior.pin(jnp.where(chosen, draws.positions[0, 0], posterior.pinned))
        return self.then._attach(given, draws)


class NuggetIfSingular(Inference):
    """Keep the nugget at 0 until a draw makes R ill-conditioned, then keep it on.

    This is Wang and Wu's section 3.2. The draws from before the switch are dropped, since they
    belong to another posterior.

    Attributes:
        threshold: the reciprocal condition number, in the 1-norm, below which the nugget is on.
            The default is the paper's 10ε, with its ε of 2⁻⁸.
    """

    then: Inference = MCMC()
    threshold: float = 10 * 2.0**-8
    mode: Mode = Mode()

    def run(
        self,
        posterior: Posterior,
        key: PRNGKeyArray,
        starts: Starts = None,
        progress: bool | None = None,
    ) -> Draws:
        draws = self._sample(detach(posterior), key, detach(starts), progress)
        return self._attach(posterior, draws) if is_traced(posterior) else draws

    def _attach(self, posterior: Posterior, draws: Draws) -> Draws:
        off = _coordinates(posterior, "nugget") & (draws.positions[0, 0] == OFF)
        return self.then._attach(posterior.pin(jnp.where(off, OFF, posterior.pinned)), draws)

    def _sample(
        self, posterior: Posterior, key: PRNGKeyArray, starts: Starts, progress: bool | None
    ) -> Draws:
        nugget = _coordinates(posterior, "nugget")
        without = posterior.pin(jnp.where(nugget, OFF, posterior.pinned))
        first = self.mode.run(without, key, starts, progress)

        def attempt(off: ArrayLike) -> Draws:
            pinned = jnp.where(off, without.pinned, posterior.pinned)
            return self.then.run(posterior.pin(pinned), key, starts, progress)

        def step(state: _Attempts) -> _Attempts:
            draws = attempt(state.off)
            again = state.off & _ill_conditioned(without, draws.positions, self.threshold)
            counted = state.evaluations + on_host(draws.diagnostics.evaluations)
            return _Attempts(draws, counted, np.False_, again)

        off = ~_ill_conditioned(without, first.positions, self.threshold)
        # A compiled loop needs shapes to begin with.
        shapes = jax.eval_shape(attempt, off) if is_traced(off) else None
        blank = jax.tree.map(jnp.zeros_like, shapes)
        state = _Attempts(blank, on_host(first.diagnostics.evaluations), off, off | True)
        state = iterate(step, state, lambda state: state.again, "", False)
        return state.draws.report(evaluations=state.evaluations)


class _Attempts(NamedTuple):
    draws: Draws
    evaluations: Array
    off: Bool[ArrayLike, ""]
    again: Bool[ArrayLike, ""]


class BySize(Inference):
    """One inference for up to `limit` rows, padding included, and a cheaper one for more."""

    limit: int
    small: Inference
    large: Inference

    def choose(self, posterior: Posterior) -> Inference:
        chosen = self.small if len(posterior.runs.y) <= self.limit else self.large
        return chosen.choose(posterior) if isinstance(chosen, BySize) else chosen

    def run(
        self,
        posterior: Posterior,
        key: PRNGKeyArray,
        starts: Starts = None,
        progress: bool | None = None,
    ) -> Draws:
        return self.choose(posterior).run(posterior, key, starts, progress)

    def _attach(self, posterior: Posterior, draws: Draws) -> Draws:
        return self.choose(posterior)._attach(posterior, draws)


def _coordinates(posterior: Posterior, name: str) -> np.ndarray:
    chosen = posterior.each_coordinate(lambda one: one.name == name)
    if not chosen.any():
        raise InputError(
            f"This inference needs a model with a prior on {name}, "
            f"but its unknowns are {[one.name for one in posterior.unknowns]}."
        )
    return chosen


@hot_jit
def _ill_conditioned(
    posterior: Posterior, positions: Float[Array, "chains draws p"], threshold: float
) -> Bool[Array, ""]:
    """Whether R is so at any draw, without its jitter and over the runs in use."""
    runs = posterior.runs

    def regular(position: Position) -> Bool[Array, ""]:
        matrix = posterior.model_at(position).kernel.cross(runs.x, runs.x)
        matrix = jnp.where(runs.used[:, None] & runs.used, matrix, jnp.eye(len(matrix)))
        return 1 / jnp.linalg.cond(matrix, 1) >= threshold

    return ~jnp.all(batch_map(regular, jnp.concatenate(positions), posterior.bytes_each))
