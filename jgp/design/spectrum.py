"""The Karhunen–Loève expansion of a product kernel on a box (Harari).

The eigenfunctions of a product are products of its factors' eigenfunctions, and so are the
eigenvalues. Each factor's are found by Nyström's method on a Gauss–Legendre rule.
"""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jgp.design.box import as_kernel, as_unit
from jgp.kernels import Factor
from jgp.kernels.integrals import gauss_legendre
from jgp.runtime.checks import KeyLike, as_bounds, as_count, as_key, as_probability
from jgp.runtime.compiling import hot_jit
from jgp.runtime.errors import InputError, warn
from jgp.runtime.names import Names, labels_of
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import in_float64, is_traced, public_arrays

MOST_TERMS = 2**16
ROUNDING = 1e-15  # a factor's smaller eigenvalues are noise
ORDER = 8


class Expansion(Portable):
    """The leading M terms of Z(x) = Σ α_k φ_k(x), α_k ~ N(0, λ_k). Made by `karhunen_loeve`.

    Attributes:
        spectra: each factor's eigenvalues on [0, 1], from the largest.
        weights: turn a factor's correlations with the nodes into its eigenfunctions.
        orders: for each term, which eigenfunction of each factor it multiplies.
        shares: λ_k over the volume of the box. Over all k they sum to 1.
    """

    kernel: Factor
    bounds: Float[Array, "d 2"]
    nodes: Float[np.ndarray, " q"]
    spectra: Float[np.ndarray, "d q"]
    weights: Float[np.ndarray, "d q used"]
    orders: Int[np.ndarray, "d M"]
    shares: Float[np.ndarray, " M"]
    input_names: Names = eqx.field(default=None, static=True)

    @property
    def terms(self) -> int:
        return len(self.shares)

    @property
    def volume(self) -> float:
        return float(np.prod(np.diff(self.bounds)))

    @property
    def eigenvalues(self) -> Float[np.ndarray, " M"]:
        """λ_k, from the largest. Over all k they sum to the volume of the box."""
        return self.volume * self.shares

    @property
    def energy(self) -> float:
        """The share of the process's integrated variance that the terms keep."""
        return min(1.0, float(np.sum(self.shares)))

    @property
    def truncation_bound(self) -> float:
        """The energy lost: Harari's bound on r_M, the relative error of tr(Λ²ΦᵀR⁻¹Φ).

        For a known mean, the truncated IMSPE exceeds the exact one by at most this times the
        volume, whatever the design.
        """
        return 1 - self.energy

    def lower_bound(self, n: int) -> float:
        """No design of n runs has an IMSPE below Σ λ_k over k > n (Harari, 3). n may exceed M."""
        shares = _leading(np.asarray(self.spectra), as_count(n, "n"))[0]
        return self.volume * max(0.0, 1 - float(np.sum(shares)))

    @public_arrays
    def eigenfunctions(self, x: ArrayLike) -> Float[Array, "n M"]:
        """Φ: each φ_k at each row of x. They are orthonormal over the box."""
        unit = as_unit(x, "x", self.bounds, self.input_names, strict=self.kernel.reach() < np.inf)
        return self.at(cast(Array, unit)) / np.sqrt(self.volume)

    @public_arrays
    def sample(self, key: KeyLike, x: ArrayLike, count: int = 1) -> Float[Array, "count n"]:
        """Paths of the truncated process with σ² = 1. One key gives the same paths at any x."""
        noise = jax.random.normal(as_key(key), (as_count(count, "count"), self.terms))
        return (noise * np.sqrt(self.eigenvalues)) @ self.eigenfunctions(x).T

    def at(self, unit: Float[Array, "n d"]) -> Float[Array, "n M"]:
        """The eigenfunctions that are orthonormal over the unit cube, at scaled points. Pure."""
        return _eigenfunctions(self, unit)

    def means(self) -> Float[Array, " M"]:
        """The mean of each of `at` over the unit cube: Harari's γ. Pure."""
        factors = jnp.sum(self.weights, axis=1) * self.spectra[:, : self.weights.shape[2]]
        return jnp.prod(jnp.take_along_axis(factors, self.orders, axis=1), axis=0)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Expansion({self.terms} terms)"
        return f"Expansion({self.terms} terms, which keep {self.energy:.4%} of the energy)"


@in_float64
def karhunen_loeve(
    kernel: Factor,
    bounds: ArrayLike,
    *,
    terms: int | None = None,
    energy: float | None = None,
    nodes: int = 256,
) -> Expansion:
    """The eigenvalues and eigenfunctions of a kernel over a box, under Lebesgue measure.

    Args:
        kernel: on inputs scaled to [0, 1].
        bounds: one (low, high) row for each input.
        terms: how many to keep. There are fewer if the rest are zero to rounding.
        energy: or keep the fewest terms that hold this share of the variance. The default is 0.995.
        nodes: of the rule for each input.
    """
    if terms is not None and energy is not None:
        raise InputError("Give terms or energy, not both.")
    if is_traced(kernel, bounds):
        raise InputError("Call karhunen_loeve outside jax.jit, jax.vmap and jax.grad.")
    box = as_bounds(bounds)
    kernel = as_kernel(kernel, len(box), labels_of(bounds))
    rule = gauss_legendre(np.linspace(0, 1, -(-as_count(nodes, "nodes") // ORDER) + 1), ORDER)
    points, root = np.asarray(rule.nodes), np.sqrt(rule.weights)
    tables = np.asarray(_tables(kernel, np.tile(points[:, None], len(box)), points))
    values, vectors = np.linalg.eigh(root[:, None] * tables * root)
    spectra = np.where(values > ROUNDING, values, 0.0)[:, ::-1]
    if terms is None:
        terms = _terms_for(
            spectra, float(as_probability(0.995 if energy is None else energy, "energy"))
        )
    shares, orders = _leading(spectra, as_count(terms, "terms"))
    used = orders.max() + 1
    if 2 * used > len(points) or np.diagonal(tables, 1, 1, 2).min() < 0.7:
        warn(f"{len(points)} nodes do not resolve these eigenfunctions. Pass a larger nodes=.")
    vectors = vectors[:, :, ::-1][:, :, :used]
    vectors = vectors * np.where(vectors[:, :1] < 0, -1.0, 1.0)  # LAPACK's signs are arbitrary
    weights = root[:, None] * vectors / np.maximum(spectra[:, None, :used], ROUNDING)
    return Expansion(kernel, box, points, spectra, weights, orders, shares, labels_of(bounds))


def _leading(spectra: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest products of one eigenvalue for each input, and which eigenvalues they are.

    Such a product is among the largest over the first few inputs too, so the rest are dropped.
    """
    shares, orders = np.ones(1), np.empty((0, 1), int)
    for spectrum in spectra:
        # The product of the i-th and j-th largest has at least i·j − 1 above it.
        reach = np.minimum(count // np.arange(1, np.count_nonzero(spectrum) + 1), len(shares))
        own = np.repeat(np.arange(len(reach)), reach)
        earlier = np.concatenate([np.arange(length) for length in reach])
        products = shares[earlier] * spectrum[own]
        kept = np.argsort(-products, kind="stable")[:count]
        shares, orders = products[kept], np.vstack([orders[:, earlier[kept]], own[kept]])
    return shares, orders


def _terms_for(spectra: np.ndarray, energy: float) -> int:
    kept = np.cumsum(_leading(spectra, MOST_TERMS)[0])
    if kept[-1] < energy and len(kept) == MOST_TERMS:
        raise InputError(
            f"{MOST_TERMS:,} terms keep only {kept[-1]:.3%} of this kernel's energy. "
            "Ask for less energy, or for a number of terms."
        )
    return int(np.searchsorted(kept, energy)) + 1


@hot_jit
def _tables(kernel: Factor, unit: Float[Array, "n d"], nodes: Array) -> Float[Array, "d n q"]:
    return jax.vmap(lambda factor, x: factor.value(x[:, None], nodes))(kernel, unit.T)


@hot_jit
def _eigenfunctions(expansion: Expansion, unit: Float[Array, "n d"]) -> Float[Array, "n M"]:
    """φ(x) = ∫ R(x, t) φ(t) dt / λ for each factor, then their products."""
    factors = _tables(expansion.kernel, unit, expansion.nodes) @ expansion.weights
    return jnp.prod(jnp.take_along_axis(factors, expansion.orders[:, None], axis=2), axis=0)
