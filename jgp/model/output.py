"""Output transforms: the families from which a model's link is learned."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jgp.model.links import Link, LogitLink, PowerLink, RobustLink, Scalar
from jgp.model.runs import Runs
from jgp.priors import LogitNormal, LogNormal, Normal, Parameter

PILE = 0.2  # a run that has this share of the others at its own output is half in a pile


class BoxCox(eqx.Module):
    """The Box–Cox transform, with exponent 1 for none and 0 for the logarithm.

    Its origin is zero when y keeps one sign, since physical laws are powers about zero. When y
    touches or crosses zero, or lies far from it, the origin is put near the data instead.
    """

    exponent: Parameter = Normal(0.8, 0.5)

    def link(self, runs: Runs) -> PowerLink:
        least = jnp.minimum(runs.extremes[0], runs.centre)
        most = jnp.maximum(runs.extremes[1], runs.centre)
        span = jnp.where(most > least, most - least, runs.scale + jnp.abs(most))
        at_zero = (False, False) if runs.limits is None else runs.limits == 0
        origin = jnp.select(
            [at_zero[0], at_zero[1], least > 0, most < 0],
            [
                -1e-6 * span,  # just past a limit, so that a power can lead up to it
                1e-6 * span,
                jnp.maximum(0.0, least - 4 * span),
                jnp.minimum(0.0, most + 4 * span),
            ],
            least - span / 4,
        )
        ends = jnp.log((jnp.stack([least, most]) - origin) / (runs.centre - origin))
        exponent = jnp.where(runs.exact, 1.0, self.exponent)
        exponent += jnp.where(jnp.abs(exponent) < 1e-8, 2e-8, 0.0)  # the limit at 0 is 0/0
        return PowerLink(runs.centre, runs.scale, origin, exponent, jnp.min(ends), jnp.max(ends))

    def log_jacobian(self, link: Link, runs: Runs) -> Scalar:
        """The mean over the runs of the logarithm of the link's slope."""
        values, weights = runs.values
        return jnp.sum(weights * link.log_slope(values)) / runs.count


class RobustBoxCox(BoxCox):
    """Box–Cox for outputs that pile up, carry noise of their own, or go far past the runs.

    Attributes:
        additive: where the nugget's noise has one size: 0 after the transform, and 1 in y.
    """

    additive: Parameter = LogitNormal(0.0, 3.0)

    def link(self, runs: Runs) -> RobustLink:
        floor, ceiling = jnp.asarray(runs.limits)
        power, additive = vars(super().link(runs)), jnp.asarray(self.additive)
        return RobustLink(**power, additive=additive, floor=floor, ceiling=ceiling)

    def log_jacobian(self, link: Link, runs: Runs) -> Scalar:
        """As Box and Cox's, except that a run in a pile takes the mean of the runs' 1/g′².

        A density rewards any link that stretches a pile, without limit. With that mean in its
        place, the likelihood measures the squared error in y.
        """
        values, weights = runs.values
        log_squares = -2 * link.log_slope(values)
        log_mean = jax.nn.logsumexp(log_squares, b=weights) - jnp.log(runs.count)
        odds = (jnp.asarray(runs.crowding) / PILE) ** 2 + 1e-300
        mixed = jnp.logaddexp(log_squares, log_mean + jnp.log(odds)) - jnp.log1p(odds)
        return -jnp.sum(weights * mixed) / runs.count / 2


class Logit(RobustBoxCox):
    """For an output between two limits: the logit of its place between ends that lie beyond them.

    With its ends on the limits it is the logit, with one far away the logarithm, and with both far
    away no transform at all. `jgp.fit` uses it when `limits` has both sides.

    Attributes:
        below, above: how far each end lies beyond its limit, over the span of the runs.
    """

    exponent: Parameter = None
    below: Parameter = LogNormal(-2.0, 5.0)
    above: Parameter = LogNormal(-2.0, 5.0)

    def link(self, runs: Runs) -> LogitLink:  # type: ignore[override]
        floor, ceiling = jnp.asarray(runs.limits)
        span = jnp.where(runs.exact, ceiling - floor, runs.extremes[1] - runs.extremes[0])
        margins = jnp.clip(jnp.stack([self.below, self.above]), 1e-14, 1e4) * span
        own = floor, ceiling, *margins, *runs.extremes, jnp.asarray(self.additive)
        return LogitLink(runs.centre, runs.scale, *own)
