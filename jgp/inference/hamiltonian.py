"""BlackJAX's Hamiltonian kernels, run after a learned change of variables."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jgp.inference.bridge import Bridge
from jgp.inference.sampler import Point, Sampler, Transition
from jgp.inference.transport import KNOTS, Marginals, fit_marginals, fit_metric
from jgp.model.posterior import Position, Posterior, Scalar
from jgp.runtime.batching import select
from jgp.runtime.checks import as_count, as_probability

# In lock-step, a trajectory has this many steps for each square root of the number of coordinates.
STEPS_PER_ROOT = 1.5


class Tuning(NamedTuple):
    """score = root·z, where z is nearly standard normal with `width` its greatest spread."""

    marginals: Marginals
    root: Float[Array, "p p"]
    inverse_root: Float[Array, "p p"]
    width: Scalar
    log_step: Scalar
    gain: Scalar
    bridge: Bridge


class HMC(Sampler):
    """Hamiltonian Monte Carlo in the learned variables, which are frozen after warm-up.

    A trajectory lasts, on average, a quarter period of the widest direction. Once chains have
    been found apart, every other step is a jump between them instead.

    Attributes:
        acceptance: the rate that the step size is tuned to.
        max_steps: the most leapfrog steps in a trajectory.
        steps: a fixed number of them, so that no member of a batch waits for another.
    """

    acceptance: float = 0.75
    max_steps: int = 24
    steps: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        as_probability(self.acceptance, "acceptance")
        as_count(self.max_steps, "max_steps")
        if self.steps is not None:
            as_count(self.steps, "steps")

    def _in_step(self, size: int) -> Sampler:
        steps = self.steps or min(math.ceil(STEPS_PER_ROOT * size**0.5), self.max_steps)
        return dataclasses.replace(self, steps=steps)

    def tune(self, posterior: Posterior, modes: Point) -> Tuning:
        spreads = posterior.each_coordinate(lambda one: min(one.prior.spread, 2.0))
        marginals = Marginals(modes.position[0], jnp.ones((len(KNOTS), 1)) * spreads)
        identity, one = jnp.eye(posterior.size), jnp.ones(())
        bridge = Bridge.none(posterior.size)
        return Tuning(marginals, identity, identity, one / 4, -3 * one, 2 * one, bridge)

    def adapt(self, tuning: Tuning, history: Point, trust: Scalar) -> Tuning:
        marginals = fit_marginals(history.position, trust)
        scores = marginals.inverse(history.position)
        gradients = marginals.pull_gradient(scores, history.gradient)
        root, inverse, width = fit_metric(scores, gradients, 0.3 - 0.25 * trust)
        log_step, gain = jnp.maximum(tuning.log_step, -2.0), 1 - 0.7 * trust
        return Tuning(marginals, root, inverse, width, log_step, gain, tuning.bridge)

    def connect(self, tuning: Tuning, positions: Float[Array, "chains draws p"]) -> Tuning | None:
        return tuning._replace(bridge=Bridge.across(positions))

    def react(self, tuning: Tuning, transition: Transition) -> Tuning:
        change = tuning.gain * (transition.acceptance - self.acceptance)
        log_step = jnp.minimum(tuning.log_step + change, self._longest_log_step(tuning))
        return tuning._replace(log_step=log_step, gain=tuning.gain * 0.95)

    def _longest_log_step(self, tuning: Tuning) -> Scalar | float:
        """With a fixed number of steps, a longer one would carry a trajectory round and back."""
        return jnp.log(2 * tuning.width / self.steps) if self.steps else math.inf

    def step(
        self, key: PRNGKeyArray, point: Point, posterior: Posterior, tuning: Tuning
    ) -> tuple[Point, Transition]:
        from blackjax.mcmc.hmc import HMCState  # Slow to import.

        marginals, root = tuning.marginals, tuning.root

        def log_density(whitened: Position) -> Scalar:
            position, slope = marginals.forward(root @ whitened)
            return posterior.log_density(position) + jnp.sum(jnp.log(slope))

        # A jump is a trajectory of no length that starts where it lands, with the density that it
        # left. HMC's own test then judges it, and the gradient is compiled only once.
        jumping = tuning.bridge.built & jax.random.bernoulli(jax.random.fold_in(key, 2))
        start, log_jacobian = select(
            jumping, tuning.bridge.jump(point.position), (point.position, 0.0)
        )
        tuning = tuning._replace(log_step=jnp.where(jumping, -jnp.inf, tuning.log_step))

        # The state crosses the map by the chain rule, which costs no evaluation.
        score = marginals.inverse(start)
        state = HMCState(
            tuning.inverse_root @ score,
            point.log_density - log_jacobian + jnp.sum(jnp.log(marginals.forward(score)[1])),
            marginals.pull_gradient(score, point.gradient) @ root,
        )
        state, info = self.trajectory(key, state, log_density, tuning)
        score = root @ state.position
        position, slope = marginals.forward(score)
        gradient = (state.logdensity_grad @ tuning.inverse_root - marginals.bend(score)) / slope
        moved = Point(position, state.logdensity - jnp.sum(jnp.log(slope)), gradient)
        point = select(jumping & ~getattr(info, "is_accepted", True), point, moved)
        steps = jnp.asarray(info.num_integration_steps, int)
        return point, Transition(info.acceptance_rate, steps, info.is_divergent & ~jumping)

    def trajectory(
        self, key: PRNGKeyArray, state: PyTree, log_density: Callable, tuning: Tuning
    ) -> tuple[PyTree, PyTree]:
        import blackjax

        jitter_key, key = jax.random.split(key)
        # Random lengths avoid resonance, and an occasional short step frees a chain from a neck.
        step_jitter, length_jitter = jax.random.uniform(jitter_key, (2,))
        step = jnp.exp(jnp.minimum(tuning.log_step, self._longest_log_step(tuning)))
        length = jnp.minimum(jnp.pi / 2 * tuning.width / step, self.max_steps / 1.5)
        steps = self.steps or jnp.ceil(length * (0.5 + length_jitter))
        steps = jnp.where(step > 0, steps, 1).astype(int)
        step *= 1.2 * step_jitter**0.25
        mass = jnp.ones_like(state.position)
        return blackjax.hmc.build_kernel()(key, state, log_density, step, mass, steps)


class NUTS(HMC):
    """The no-U-turn sampler in the learned variables. It costs more, but adapts its length."""

    acceptance: float = 0.8
    max_steps: int = 256

    def _in_step(self, size: int) -> Sampler:
        return self

    def connect(self, tuning: Tuning, positions: Float[Array, "chains draws p"]) -> None:
        """It has no trajectory of no length, and so makes no jumps."""

    def trajectory(
        self, key: PRNGKeyArray, state: PyTree, log_density: Callable, tuning: Tuning
    ) -> tuple[PyTree, PyTree]:
        import blackjax

        step, mass = jnp.exp(tuning.log_step), jnp.ones_like(state.position)
        doublings = max(1, self.max_steps.bit_length() - 1)
        return blackjax.nuts.build_kernel()(key, state, log_density, step, mass, doublings)
