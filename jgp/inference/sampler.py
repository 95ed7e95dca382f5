"""What `MCMC` asks of a transition kernel."""

from typing import ClassVar, NamedTuple

from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jgp.model.posterior import Posterior
from jgp.runtime.settings import Settings


class Point(NamedTuple):
    """The state of a chain. Kernels that use no gradient leave it stale."""

    position: Float[Array, "*batch p"]
    log_density: Float[Array, "*batch"]
    gradient: Float[Array, "*batch p"]


class Transition(NamedTuple):
    """What one step reports."""

    acceptance: Float[Array, ""]
    evaluations: Int[Array, ""]
    divergent: Bool[Array, ""]


class Sampler(Settings):
    """A pure Markov kernel in BlackJAX's style, with its tuning kept apart from its state.

    Attributes:
        thinning: how many steps make one stored draw, before any doubling.
    """

    thinning: ClassVar[int] = 1

    def tune(self, posterior: Posterior, modes: Point) -> PyTree:
        """The first tuning, from the points at which the chains start."""
        return None

    def adapt(self, tuning: PyTree, history: Point, trust: Float[Array, ""]) -> PyTree:
        """New tuning from recent warm-up draws. `trust` grows from 0 to 1 during warm-up."""
        return tuning

    def react(self, tuning: PyTree, transition: Transition) -> PyTree:
        """New tuning after one warm-up step."""
        return tuning

    def connect(self, tuning: PyTree, positions: Float[Array, "chains draws p"]) -> PyTree:
        """New tuning for chains whose draws lie apart, or None if nothing would help them."""
        return None

    def _in_step(self, size: int) -> "Sampler":
        """The form whose every transition costs the same, for `size` coordinates."""
        return self

    def step(
        self, key: PRNGKeyArray, point: Point, posterior: Posterior, tuning: PyTree
    ) -> tuple[Point, Transition]:
        """One transition that leaves the posterior invariant."""
        raise NotImplementedError
