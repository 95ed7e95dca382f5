"""For each of m quantities, a mixture of K transformed Student t distributions. Pure."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jgp.model.links import Link
from jgp.prediction.student import Student
from jgp.runtime.modules import Module

Vector = Float[Array, " m"]
Table = Float[Array, "m K"]


class Marginals(Module):
    """Component k of quantity i is link_k⁻¹(location_ik + scale_ik·T), with T a Student t.

    Whatever lies past one of the link's limits is an atom on that limit.
    """

    location: Table
    scale: Table
    weights: Float[Array, "#m K"]
    link: Link
    student: Student

    @property
    def _link(self) -> Link:
        return self.link.around(self.location, self.scale)

    def moments(self) -> tuple[Vector, Vector]:
        """The mean, and the standard deviation by the law of total variance (Chen et al., 4.6).

        Under an output transform each component's are found by Gauss–Hermite quadrature.
        """
        unit = jnp.max(self.link.scale)  # keeps the squares in range for any units of y
        link = self._link
        centres = link.clip(link.inverse(self.location))
        if type(self.link) is Link:
            spread = jnp.where(self.scale == 0, 0.0, self.student.variance)
            means, variances = centres, (self.scale * self.link.scale / unit) ** 2 * spread
        else:

            def add(sums: tuple[Table, Table], node: tuple) -> tuple[tuple, None]:
                output = link.clip(link.inverse(self.location + self.scale * node[0]))
                offset = (output - centres) / unit
                return (sums[0] + node[1] * offset, sums[1] + node[1] * offset**2), None

            zeros, rule = jnp.zeros_like(centres), (self.student.nodes, Student.masses)
            shift, square = jax.lax.scan(add, (zeros, zeros), rule)[0]
            # With one degree of freedom a t has no mean, and its median stands in.
            means = centres + unit * jnp.where(self.student.degrees > 1, shift, 0.0)
            unbounded = jnp.isinf(self.student.variance) & (self.scale > 0)
            variances = jnp.where(unbounded, jnp.inf, square - shift**2)
        mean = means[:, 0] + self._mix(means - means[:, :1])
        return mean, unit * safe_root(self._mix(variances + ((means - mean[:, None]) / unit) ** 2))

    def cdf(self, y: Vector) -> Vector:
        if self.link.limits is None:
            return self._cdf(y)
        floor, ceiling = self._limits
        return jnp.where(y < floor, 0.0, jnp.where(y >= ceiling, 1.0, self._cdf(y)))

    def below(self, y: Vector) -> Vector:
        """The probability of less than y, which differs from `cdf` on a limit alone."""
        if self.link.limits is None:
            return self._cdf(y)
        floor, ceiling = self._limits
        return jnp.where(y <= floor, 0.0, jnp.where(y > ceiling, 1.0, self._cdf(y)))

    def log_prob(self, y: Vector) -> Vector:
        """The log density; on a limit, the log probability."""
        if self.link.limits is None:
            return self._log_density(y)
        (floor, ceiling), standard = self._limits, self._standardise(y)
        past = self._mix(self.student.cdf(jnp.where(y[:, None] == floor, standard, -standard)))
        on_limit, outside = (y == floor) | (y == ceiling), (y < floor) | (y > ceiling)
        log_past = jnp.log(jnp.where(on_limit, past, 1.0))
        return jnp.select([on_limit, outside], [log_past, -jnp.inf], self._log_density(y))

    def quantile(self, probability: Float[Array, ""]) -> Vector:
        root = self._root(probability)
        return root if self.link.limits is None else jnp.clip(root, *self._limits)

    @property
    def _limits(self) -> tuple[Array, ...]:
        """Every component has the same."""
        return tuple(jnp.ravel(limit)[0] for limit in self.link.limits or ())

    def _cdf(self, y: Vector) -> Vector:
        return self._mix(self.student.cdf(self._standardise(y)))

    def _log_density(self, y: Vector) -> Vector:
        log_scale = jnp.log(jnp.maximum(self.scale, 1e-140)) - self._link.log_slope(y[:, None])
        each = self.student.log_density(self._standardise(y)) - log_scale
        return jax.nn.logsumexp(each, axis=1, b=jnp.broadcast_to(self.weights, each.shape))

    def _root(self, probability: Float[Array, ""]) -> Vector:
        """The root of the mixture's distribution function, which its components' bracket."""
        each = self._link.inverse(self.location + self.scale * self.student.quantile(probability))
        if each.shape[1] == 1:
            return each[:, 0]
        fixed, link, target, each = jax.lax.stop_gradient((self, self._link, probability, each))
        low, high = jnp.min(each, axis=1), jnp.max(each, axis=1)
        resolution = 1e-15 * jnp.maximum(jnp.abs(low), jnp.abs(high))
        side, tail = jnp.where(target < 0.5, 1.0, -1.0), jnp.minimum(target, 1 - target)

        def mass_beyond(y: Vector) -> tuple[Vector, Vector]:
            """And its slope."""
            t, rate = jax.jvp(lambda y: side * fixed._standardise(y, link), (y,), (1 + 0 * y,))
            density = jnp.exp(fixed.student.log_density(t))
            return fixed._mix(fixed.student.cdf(t)), fixed._mix(density * rate)

        def improve(state: tuple) -> tuple:
            """Newton's method on the logarithm of the tail, which is nearly a parabola."""
            y, low, high, _, count = state
            mass, slope = mass_beyond(y)
            excess = jnp.log(mass / tail)
            below = side * excess < 0
            low, high = jnp.where(below, y, low), jnp.where(below, high, y)
            newton = y - excess * mass / slope
            inside = (low <= newton) & (newton <= high)
            moved = jnp.where(inside, newton, (low + high) / 2)
            # Newton's method squares the error, so a step from this close is exact to rounding.
            close = inside & (jnp.abs(excess) < 1e-6)
            return moved, low, high, ~close & (high - low > resolution), count + 1

        first = (jnp.clip(fixed._mix(each), low, high), low, high, jnp.ones_like(low, bool), 0)
        root, *_ = jax.lax.while_loop(
            lambda state: jnp.any(state[3]) & (state[4] < 100), improve, first
        )
        return _implicit_root(self, probability, root)

    def _standardise(self, y: Vector, link: Link | None = None) -> Table:
        latent = (link or self._link).forward(y[:, None])
        return (latent - self.location) / jnp.maximum(self.scale, 1e-140)

    def _mix(self, values: Table) -> Vector:
        terms = jnp.where(self.weights == 0, 0.0, self.weights * values)
        return terms @ jnp.ones(terms.shape[1])  # A CPU does this faster than a sum.


@jax.custom_jvp
def _implicit_root(marginals: Marginals, probability: Array, root: Vector) -> Vector:
    return root


@_implicit_root.defjvp
def _implicit_root_tangent(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    marginals, root = primals[0], _implicit_root(*primals)
    change = jax.jvp(lambda moved: moved._cdf(root), (marginals,), (tangents[0],))[1]
    return root, (tangents[1] - change) * jnp.exp(-marginals._log_density(root))


def safe_root(variance: Float[Array, "..."]) -> Float[Array, "..."]:
    """√v, with slope 0 at 0, where a standard deviation has a kink. NaN stays NaN."""
    zero = variance <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, variance)))
