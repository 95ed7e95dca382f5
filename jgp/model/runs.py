"""The runs of a simulator, scaled, padded and masked for the likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jgp.model.domain import Domain
from jgp.model.trend import KnownMean, Trend

ROUNDING = 16 * 2.0**-52


class Runs(eqx.Module):
    """Runs padded to an even number N of rows. Build it with `scale_runs`.

    Attributes:
        x: the sites, scaled to the unit cube.
        y: the outputs, in the user's units.
        used: false for padding, and for an exact repeat of an earlier run.
        original: for each row, the first row that it repeats; itself if it repeats none.
        rival: for each row, the first row at its site with another output; −1 if there is none.
        noise: the known noise variance of each run, if there is one.
        rotation: turns the trend's columns into orthonormal ones, and dependent ones into 0.
        terms: which of the rotated columns are not 0.
        centre, scale: standardise y.
        exact: y lies in the span of the trend, so that the process has nothing to explain.
    """

    trend: Trend
    domain: Domain
    x: Float[Array, "N d"]
    y: Float[Array, " N"]
    used: Bool[Array, " N"]
    original: Int[Array, " N"]
    rival: Int[Array, " N"]
    noise: Float[Array, " N"] | None
    rotation: Float[Array, "k k"]
    terms: Bool[Array, " k"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    exact: Bool[Array, ""]

    @property
    def count(self) -> Float[Array, ""]:
        """The number n of runs in use."""
        return jnp.sum(self.used, dtype=float)

    @property
    def rank(self) -> Float[Array, ""]:
        """The number k of trend coefficients."""
        return jnp.sum(self.terms, dtype=float)

    @property
    def design_matrix(self) -> Float[Array, "N k"]:
        """F, with rows of zeros for the runs not in use."""
        return jnp.where(self.used[:, None], self.basis(self.x), 0.0)

    def basis(self, unit: Float[Array, "m d"]) -> Float[Array, "m k"]:
        """f(x) at scaled points, in the rotated columns."""
        return self.trend.basis(unit, self.domain) @ self.rotation


def scale_runs(
    trend: Trend,
    x: Float[Array, "N d"],
    y: Float[Array, " N"],
    used: Bool[Array, " N"],
    bounds: Float[Array, "d 2"] | None = None,
    noise: Float[Array, " N"] | None = None,
) -> Runs:
    """Prepare an even number of rows, of which the `used` ones count. Pure."""
    low = jnp.min(x, axis=0, where=used[:, None], initial=jnp.inf)
    high = jnp.max(x, axis=0, where=used[:, None], initial=-jnp.inf)
    domain = Domain(jnp.column_stack([low, high]) if bounds is None else bounds, high != low)
    first = jnp.argmax(used)
    x, y = jnp.where(used[:, None], x, x[first]), jnp.where(used, y, y[first])

    same_site = jnp.all(x[:, None] == x, axis=-1) & used
    if noise is not None:  # Noisy replicates are evidence, whether or not they agree.
        noise = jnp.where(used, noise, 0.0)
        same_site &= (noise[:, None] == 0) & (noise == 0)
    rows, same_output = jnp.arange(len(y)), y[:, None] == y
    original = jnp.min(jnp.where(same_site & same_output, rows, rows[:, None]), axis=1)
    rivals = same_site & ~same_output & used[:, None]
    rival = jnp.where(jnp.any(rivals, axis=1), jnp.argmax(rivals, axis=1), -1)
    used = used & (original == rows)

    unit = domain.to_unit(x)
    columns = jnp.where(used[:, None], trend.basis(unit, domain), 0.0)
    rotation, terms = _orthonormalise(jax.lax.stop_gradient(columns))
    columns = columns @ rotation

    def unexplained(values: Float[Array, " N"]) -> Float[Array, ""]:
        values = jnp.where(used, values, 0.0)
        return jnp.max(jnp.abs(values - columns @ (columns.T @ values)))

    if isinstance(trend, KnownMean):
        centre = jnp.asarray(trend.mean, float)
    else:  # A shift of y is free only if the trend can absorb it.
        mean = y[first] + jnp.mean(y - y[first], where=used)
        centre = jnp.where(unexplained(jnp.ones_like(y)) < 1e-9, mean, 0.0)
    largest = jnp.max(jnp.abs(y - centre))
    exact = unexplained(y - centre) <= ROUNDING * (jnp.max(jnp.abs(y)) + 64 * largest)
    largest = jnp.where(largest == 0, 1.0, largest)  # dividing by it keeps the squares in range
    mean_square = jnp.mean(((y - centre) / largest) ** 2, where=used)
    scale = largest * jnp.sqrt(jnp.where(exact, 1.0, mean_square))
    if noise is not None:
        exact &= jnp.all(noise == 0)
        scale = jnp.sqrt(scale**2 + jnp.mean(noise, where=used))
    return Runs(
        trend, domain, unit, y, used, original, rival, noise, rotation, terms, centre, scale, exact
    )


def _orthonormalise(columns: Float[Array, "N k"]) -> tuple[Float[Array, "k k"], Bool[Array, " k"]]:
    length = jnp.linalg.norm(columns, axis=0)
    to_unit_length = jnp.diag(jnp.where(length > 0, 1 / length, 0.0))
    if columns.shape[1] == 1:
        return to_unit_length, length > 0
    _, singular, right = jnp.linalg.svd(columns @ to_unit_length, full_matrices=False)
    terms = singular > 1e-12
    rotation = to_unit_length @ right.T * jnp.where(terms, 1 / singular, 0.0)
    return rotation, terms
