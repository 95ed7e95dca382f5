"""The papers' own samplers, on BlackJAX's Metropolis–Hastings kernel."""

from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jgp.inference.laplace import inverse_information_root
from jgp.inference.sampler import Point, Sampler, Transition
from jgp.kernels.pairs import Within
from jgp.kernels.product import factor_values
from jgp.model.likelihood import log_likelihood
from jgp.model.posterior import Position, Posterior, Scalar, possible
from jgp.runtime.batching import member

Index = Int[Array, ""]


def _walks() -> ModuleType:
    from blackjax.mcmc import random_walk  # Slow to import.

    return random_walk


class InformationWalk(Sampler):
    """A random walk whose covariance is the inverse information at the mode (Karuri, 2.3.4)."""

    thinning: ClassVar[int] = 16

    def tune(self, posterior: Posterior, modes: Point) -> Float[Array, "p p"]:
        return inverse_information_root(posterior, modes.position[jnp.argmax(modes.log_density)])

    def step(
        self, key: PRNGKeyArray, point: Point, posterior: Posterior, tuning: Float[Array, "p p"]
    ) -> tuple[Point, Transition]:
        def propose(key: PRNGKeyArray, position: Position) -> Position:
            return position + tuning @ jax.random.normal(key, position.shape)

        state = _walks().RWState(point.position, point.log_density)
        state, info = _walks().build_rmh()(key, state, posterior.log_density, propose)
        moved = point._replace(position=state.position, log_density=state.logdensity)
        return moved, Transition(info.acceptance_rate, jnp.ones((), int), jnp.zeros((), bool))


class _Sweep(Sampler):
    """One Metropolis–Hastings update of each coordinate in turn (Chen et al., Algorithm 1).

    The sweep carries every input's factor values, and recomputes only the one that changed.
    """

    thinning: ClassVar[int] = 4

    def propose(
        self,
        key: PRNGKeyArray,
        position: Position,
        index: Index,
        posterior: Posterior,
        tuning: PyTree,
    ) -> Scalar:
        """A new value for one coordinate."""
        raise NotImplementedError

    def log_stretch(self, position: Position, index: Index, posterior: Posterior) -> Scalar | float:
        """The log slope of the scale on which the proposal is symmetric."""
        return 0.0

    def step(
        self, key: PRNGKeyArray, point: Point, posterior: Posterior, tuning: PyTree
    ) -> tuple[Point, Transition]:
        pairs = Within(posterior.runs.x.T)
        inputs = jnp.asarray(posterior.each_coordinate(lambda one: one.inputs))
        in_kernel = jnp.asarray(posterior.each_coordinate(lambda one: one.in_kernel))

        def all_factors(position: Position) -> Float[Array, "d rows columns"]:
            return jax.vmap(factor_values)(posterior.model_at(position).kernel, pairs)

        def log_density(state: PyTree) -> Scalar:
            position, factors = state
            model, correlations = posterior.model_at(position), jnp.prod(factors, axis=0)
            likelihood = log_likelihood(model, posterior.runs, correlations)
            return possible(likelihood + posterior.log_prior(position))

        def update(state: PyTree, turn: tuple[Index, PRNGKeyArray]) -> tuple[PyTree, Scalar]:
            index, key = turn

            def propose(key: PRNGKeyArray, current: PyTree) -> PyTree:
                position, factors = current
                position = position.at[index].set(
                    self.propose(key, position, index, posterior, tuning)
                )
                own = member((posterior.model_at(position).kernel, pairs), inputs[index])
                return position, jax.lax.cond(
                    (inputs[index] < 0) & in_kernel[index],  # a parameter that all inputs share
                    lambda: all_factors(position),
                    lambda: factors.at[inputs[index]].set(factor_values(*own)),
                )

            def log_proposal(_: PyTree, target: PyTree) -> Scalar | float:
                return self.log_stretch(target.position[0], index, posterior)

            state, info = _walks().build_rmh()(key, state, log_density, propose, log_proposal)
            return state, info.acceptance_rate

        state = _walks().RWState((point.position, all_factors(point.position)), point.log_density)
        turns = jnp.arange(posterior.size), jax.random.split(key, posterior.size)
        state, rates = jax.lax.scan(update, state, turns)
        moved = point._replace(position=state.position[0], log_density=state.logdensity)
        return moved, Transition(jnp.mean(rates), jnp.array(len(rates), int), jnp.zeros((), bool))


class AdaptiveMetropolis(_Sweep):
    """Steps from 0.95·N(0, 2.38²s²) + 0.05·N(0, 0.1²) (Chen et al., 4.5).

    The variance s² is that of the warm-up draws, and is frozen afterwards.
    """

    def tune(self, posterior: Posterior, modes: Point) -> Position:
        return jnp.full(posterior.size, 0.1 / 2.38, float)

    def adapt(self, tuning: Position, history: Point, trust: Scalar) -> Position:
        return jnp.std(history.position, axis=0)

    def propose(
        self,
        key: PRNGKeyArray,
        position: Position,
        index: Index,
        posterior: Posterior,
        tuning: PyTree,
    ) -> Scalar:
        choice_key, step_key = jax.random.split(key)
        adaptive = jax.random.bernoulli(choice_key, 0.95) & (tuning[index] > 0)
        spread = jnp.where(adaptive, 2.38 * tuning[index], 0.1)
        return position[index] + spread * jax.random.normal(step_key)


class LogWalk(_Sweep):
    """log θ′ ~ N(log θ, spread²), with the Hastings term that Wang and Wu's 3.2 and 3.3 omit.

    A parameter that can be negative, or is discrete, walks on its coordinate instead.
    """

    spread: float = 1.0

    def propose(
        self,
        key: PRNGKeyArray,
        position: Position,
        index: Index,
        posterior: Posterior,
        tuning: PyTree,
    ) -> Scalar:
        def scale(coordinate: Scalar) -> Scalar:
            return _walk_scale(posterior, position.at[index].set(coordinate))[index]

        def halve(_: int, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            middle = (ends[0] + ends[1]) / 2
            below = scale(middle) < target
            return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

        target = scale(position[index]) + self.spread * jax.random.normal(key)
        found = jax.lax.fori_loop(0, 48, halve, (position[index] - 128, position[index] + 128))[0]
        # A target outside the prior's support is a rejection.
        return jnp.where(jnp.abs(scale(found) - target) < 1e-6, found, position[index])

    def log_stretch(self, position: Position, index: Index, posterior: Posterior) -> Scalar:
        along = jnp.ones_like(position)
        slopes = jax.jvp(lambda at: _walk_scale(posterior, at), (position,), (along,))[1]
        return jnp.log(slopes[index])


def _walk_scale(posterior: Posterior, position: Position) -> Position:
    positive = jnp.isnan(posterior.pinned) & posterior.each_coordinate(
        lambda one: one.prior.support[0] >= 0 and not hasattr(one.prior, "levels")
    )
    return jnp.where(
        positive, jnp.log(jnp.where(positive, posterior.values(position), 1.0)), position
    )
