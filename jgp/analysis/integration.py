"""The posterior of an emulator's integral: GaSP integration (Karuri, chapter 3)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jgp.inputs.description import Kinds, at_probabilities, rule_of
from jgp.kernels.integrals import Box, Rule, open_rule
from jgp.model.domain import Domain
from jgp.model.links import LimitedLink, Link
from jgp.prediction.averages import sobol_probabilities
from jgp.prediction.joint import student
from jgp.prediction.marginals import Marginals
from jgp.prediction.predictor import Predictor
from jgp.runtime.checks import as_probability
from jgp.runtime.compiling import cold_jit
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import is_traced, library_for, public_arrays

Scalar = Float[Array, ""]

RULE = open_rule(48)


class Integral(Portable):
    """The posterior of an integral: a mixture of Student t's, with one for each draw.

    Attributes:
        mass: of the measure, which `volume` hands to the user.
        posterior: the distribution of the mean.
        failed_share: the share of the measure in which runs are expected to fail, if any did.
            The integral includes it, with outputs that are only extrapolated.
    """

    mass: Scalar
    posterior: Marginals
    failed_share: ArrayLike = 0.0

    @property
    @public_arrays
    def volume(self) -> Scalar:
        """The volume of the box; 1 under a distribution."""
        return self.mass

    @property
    @public_arrays
    def value(self) -> Scalar:
        """The expected integral."""
        return self.mass * _moments(self.posterior)[0][0]

    @property
    @public_arrays
    def mean(self) -> Scalar:
        """The expected average of the output: `value / volume`."""
        return _moments(self.posterior)[0][0]

    @property
    @public_arrays
    def std_error(self) -> Scalar:
        """The posterior standard deviation of the integral."""
        return self.mass * _moments(self.posterior)[1][0]

    @public_arrays
    def quantile(self, probability: ArrayLike) -> Float[Array, "*q"]:
        """Exact quantiles of the integral, for one probability or an array of them."""
        levels = as_probability(probability, "probability")
        return self.mass * _quantiles(self.posterior, levels.ravel()).reshape(levels.shape)

    @public_arrays
    def interval(self, level: float = 0.95) -> tuple[Scalar, Scalar]:
        """The central interval that holds the integral with the given probability."""
        low, high = self.quantile(0.5 + np.array([-0.5, 0.5]) * as_probability(level, "level"))
        return low, high

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.mass):
            return "Integral(...)"
        failing = f"; runs fail in {self.failed_share:.0%} of it" if self.failed_share else ""
        value, error = float(self.value), float(self.std_error)
        # Rounding must be small beside the error that is printed with the value.
        digits = 8 + sum(abs(value) > error * 10**power for power in range(6, 15))
        return f"Integral({value:.{digits}g} ± {error:.2g}, mean {self.mean:.{digits}g}{failing})"


def over_box(predictor: Predictor, box: Float[Array, "d 2"]) -> Integral:
    """The integral of the output over a box in the user's units."""
    volume, *measure = _on_box(predictor.runs.domain, box, sobol_probabilities(len(box)))
    return Integral(volume, predictor.average(*measure))


def expectation(predictor: Predictor, kinds: Kinds) -> Integral:
    """The expectation of the output, for independent inputs with these measures."""
    points = at_probabilities(kinds, sobol_probabilities(len(kinds)))
    rule = rule_of(kinds, RULE.nodes, RULE.weights)
    volume, *measure = _on_rule(predictor.runs.domain, *rule, points)
    return Integral(volume, predictor.average(*measure))


def plain_posterior(
    location: ArrayLike, scale: ArrayLike, limits: Float[Array, " 2"] | None = None
) -> Marginals:
    """One Student t, for an integral that is known only by a value and its error."""
    library, link = library_for(location, scale), Link(np.zeros(()), np.ones(()))  # type: ignore[arg-type]
    link = link if limits is None else LimitedLink(link.centre, link.scale, *limits)
    tables = (library.reshape(own, (1, 1)) for own in (location, scale, 1.0))
    location, scale, weights = tables
    return Marginals(location, scale, weights, link, student())


@cold_jit
def _on_box(domain: Domain, box: Float[Array, "d 2"], probabilities: Array) -> tuple:
    low, high = box.T
    ends = jnp.where(domain.active, domain.to_unit(box.T), np.array([[0.0], [1.0]]))
    # An ignored input that was given no bounds has no width, and is not integrated over.
    volume = jnp.prod(jnp.where(high > low, high - low, 1.0))
    return volume, Box(*ends), domain.to_unit(low + (high - low) * probabilities)


@cold_jit
def _on_rule(domain: Domain, nodes: Array, weights: Array, points: Array) -> tuple:
    rule = Rule(domain.to_unit(nodes.T).T, weights)
    return jnp.ones(()), rule, domain.to_unit(points)


_moments = cold_jit(Marginals.moments)


@cold_jit
def _quantiles(posterior: Marginals, levels: Float[Array, " q"]) -> Float[Array, " q"]:
    return jax.lax.map(posterior.quantile, levels)[:, 0]
