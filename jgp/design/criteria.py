"""How good a design is for a process with known parameters. Each criterion is differentiable."""

from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jgp.design.box import JITTER, Design, as_kernel, as_nugget, as_unit
from jgp.design.regular import unit_grid, unit_sobol
from jgp.design.spectrum import Expansion, karhunen_loeve
from jgp.kernels import Factor, integrals
from jgp.model.domain import Domain
from jgp.model.factorisation import cholesky, solve_lower
from jgp.model.trend import ConstantTrend, KnownMean, Trend
from jgp.runtime.checks import as_bounds
from jgp.runtime.compiling import hot_jit
from jgp.runtime.errors import InputError, warn
from jgp.runtime.names import Names, labels_of
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import in_float64, is_traced, public_arrays, require_float64

Scalar = Float[Array, ""]
Sites = Float[Array, "n d"]

CUBATURE_POINTS = 4096
EPSILON = 2.0**-52


class Criterion(Portable):
    """A function of a design. Call it on runs in the user's units, or pass it to `optimise`.

    Args:
        kernel: on inputs scaled to [0, 1], with a value for every parameter.
        bounds: one (low, high) row for each input.
        trend: `KnownMean()` for simple kriging. Any other has unknown coefficients.
        nugget: τ²/σ². R becomes R + nugget·I, and what is predicted stays free of noise.
        terms: use this many terms of the Karhunen–Loève expansion.
        energy: or the fewest terms that keep this share of the variance.
    """

    kernel: Factor
    bounds: Float[Array, "d 2"]
    trend: Trend
    nugget: Scalar
    expansion: Expansion | None
    input_names: Names = eqx.field(static=True)

    always_truncated: ClassVar[bool] = False

    @in_float64
    def __init__(
        self,
        kernel: Factor,
        bounds: ArrayLike,
        *,
        trend: Trend = KnownMean(),
        nugget: float | None = None,
        terms: int | None = None,
        energy: float | None = None,
    ) -> None:
        if not isinstance(trend, Trend):
            raise InputError(f"trend must be one such as jgp.model.ConstantTrend(), not {trend!r}.")
        self.bounds, self.input_names = as_bounds(bounds), labels_of(bounds)
        self.kernel = as_kernel(kernel, len(self.bounds), labels_of(bounds))
        self.trend, self.nugget = trend, as_nugget(nugget)
        truncated = self.always_truncated or terms is not None or energy is not None
        self.expansion = (
            karhunen_loeve(kernel, bounds, terms=terms, energy=energy) if truncated else None
        )

    @public_arrays
    def __call__(self, x: ArrayLike) -> Scalar:
        require_float64(self, "criterion")
        unit = self.as_sites(x, "x")
        self.require_runs(len(unit))
        value, rounding = _evaluate(self, unit)
        if not is_traced(value):
            if not np.isfinite(value):
                raise InputError("These runs cannot estimate the trend, or it is not finite.")
            if rounding > 0.01 * abs(value):
                warn(
                    "R is so nearly singular that the closed form may have no correct digit. "
                    "The spectral form does not suffer so: pass terms=, several times the runs."
                )
        return value

    def evaluate(self, unit: Sites) -> tuple[Scalar, Scalar]:
        """The value at scaled sites, and the rounding error to expect in it. Pure."""
        raise NotImplementedError

    def loss(self, unit: Sites) -> Scalar:
        """What `optimise` minimises, on a scale where a change of 1e-8 is negligible. Pure."""
        raise NotImplementedError

    def as_sites(self, x: ArrayLike | None, name: str) -> Design:
        return as_unit(x, name, self.bounds, self.input_names, strict=self.kernel.reach() < np.inf)

    def require_runs(self, count: int) -> None:
        """Refuse a design that is too small for the trend."""
        with jax.enable_x64(True):
            needed = jax.eval_shape(self._basis, np.zeros((2, len(self.bounds)))).shape[1]
        if count < needed:
            raise InputError(f"This criterion needs at least {needed} runs, but there are {count}.")

    def _basis(self, unit: Sites) -> Float[Array, "n k"]:
        return self.trend.basis(unit, Domain(self.bounds, jnp.ones(len(self.bounds), bool)))

    def _lower(self, unit: Sites) -> Float[Array, "n n"]:
        """L, with LLᵀ = R + nugget·I."""
        diagonal = (self.nugget + JITTER) * jnp.eye(len(unit))
        return cholesky(self.kernel.cross(unit, unit) + diagonal)

    def _whitened_trend(self, unit: Sites, lower: Array) -> tuple[Array, Array]:
        """L⁻¹FG⁻ᵀ, whose columns are orthonormal, and G, with GGᵀ = FᵀR⁻¹F."""
        whitened = solve_lower(lower, self._basis(unit))
        root = cholesky(whitened.T @ whitened + isinstance(self.trend, KnownMean))
        return solve_lower(root, whitened.T).T, root


class AOptimality(Criterion):
    """Σ var(α_k | y)/σ² over the Karhunen–Loève coefficients. Smaller is better.

    It is vol − tr(PW), with W = ∫ r rᵀ and P = R⁻¹ − R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹ (Harari). Truncated,
    W is ΦΛ²Φᵀ. With a known mean it is the IMSPE. See `Criterion` for the arguments.
    """

    if TYPE_CHECKING:  # or a checker derives one from the fields
        __init__ = Criterion.__init__

    def evaluate(self, unit: Sites) -> tuple[Scalar, Scalar]:
        lower = self._lower(unit)
        if self.expansion is None:
            products = jnp.prod(integrals.pair(self.kernel, unit, unit), axis=0)
            inverse = solve_lower(lower, jnp.eye(len(unit)))
            whitened = inverse @ products @ inverse.T
            # An error ε in each entry of W is multiplied by R⁻¹.
            rounding = EPSILON * jnp.max(products) * jnp.sum(inverse**2)
        else:
            features = solve_lower(lower, self.expansion.at(unit) * self.expansion.shares)
            whitened, rounding = features @ features.T, jnp.asarray(8 * EPSILON)
        mean = 1 - jnp.trace(whitened)
        if not isinstance(self.trend, KnownMean):
            mean += self._trend_term(unit, lower, whitened)
        volume = jnp.prod(jnp.diff(self.bounds))
        return volume * jnp.maximum(mean, 0.0), volume * rounding

    def loss(self, unit: Sites) -> Scalar:
        value, rounding = self.evaluate(unit)
        return jnp.log(value + 10 * rounding)  # so that no search profits from rounding

    def _trend_term(self, unit: Sites, lower: Array, whitened: Array) -> Scalar:
        """What not knowing β adds, over the volume, given L⁻¹WL⁻ᵀ."""
        basis, _ = self._whitened_trend(unit, lower)
        return jnp.sum(basis * (whitened @ basis))


class IMSPE(AOptimality):
    """The integral over the box of the prediction variance, over σ². Smaller is better.

    It is exact (Sacks et al.) unless `terms` or `energy` is given, and then Harari's truncated
    form (2 and 4), which is never less for a known mean. See `Criterion` for the arguments.
    """

    if TYPE_CHECKING:  # or a checker derives one from the fields
        __init__ = Criterion.__init__

    def _trend_term(self, unit: Sites, lower: Array, whitened: Array) -> Scalar:
        """The mean of ‖G⁻¹(f(t) − FᵀR⁻¹r(t))‖², in closed form for a constant."""
        basis, root = self._whitened_trend(unit, lower)
        weights, expansion = solve_lower(lower, basis, transpose=True), self.expansion
        if expansion is not None:  # Harari's A
            weights = expansion.shares[:, None] * (expansion.at(unit).T @ weights)
        if isinstance(self.trend, ConstantTrend):
            if expansion is None:
                means = jnp.prod(integrals.single(self.kernel, unit), axis=0)
            else:
                means = expansion.means()
            across = (means @ weights)[0] / root[0, 0]
            return root[0, 0] ** -2 - 2 * across + super()._trend_term(unit, lower, whitened)
        points, masses = _cubature(unit.shape[1])
        values = self.kernel.cross(points, unit) if expansion is None else expansion.at(points)
        residual = solve_lower(root, self._basis(points).T).T - values @ weights
        return masses @ jnp.sum(residual**2, axis=1)


class DOptimality(Criterion):
    """log det of var(α_1, …, α_M | y)/σ² = Λ − ΛΦᵀPΦΛ (Harari). Smaller is better.

    By default M keeps 99.5% of the energy. See `Criterion` for the arguments.
    """

    always_truncated: ClassVar[bool] = True

    if TYPE_CHECKING:  # or a checker derives one from the fields
        __init__ = Criterion.__init__

    def evaluate(self, unit: Sites) -> tuple[Scalar, Scalar]:
        assert self.expansion is not None
        shares, lower = self.expansion.shares, self._lower(unit)
        features = solve_lower(lower, self.expansion.at(unit) * jnp.sqrt(shares))
        basis, _ = self._whitened_trend(unit, lower)
        features -= basis @ (basis.T @ features)
        # |I − SᵀS| = |I − SSᵀ|, so the smaller serves.
        gram = features @ features.T if len(unit) < len(shares) else features.T @ features
        prior = jnp.sum(jnp.log(shares * jnp.prod(jnp.diff(self.bounds))))
        return prior + _log_determinant(cholesky(jnp.eye(len(gram)) - gram)), jnp.zeros(())

    def loss(self, unit: Sites) -> Scalar:
        return self.evaluate(unit)[0]


class Entropy(Criterion):
    """log det(R + nugget·I), the criterion of Currin et al. (3.1). Larger is better."""

    def __init__(self, kernel: Factor, bounds: ArrayLike, *, nugget: float | None = None) -> None:
        super().__init__(kernel, bounds, nugget=nugget)

    def evaluate(self, unit: Sites) -> tuple[Scalar, Scalar]:
        return _log_determinant(self._lower(unit)), jnp.zeros(())

    def loss(self, unit: Sites) -> Scalar:
        """The logarithm of the shortfall from independent runs, which can be minute."""
        most = len(unit) * jnp.log1p(self.nugget + JITTER)
        return jnp.log(most - self.evaluate(unit)[0] + JITTER)


def _log_determinant(lower: Float[Array, "n n"]) -> Scalar:
    return 2 * jnp.sum(jnp.log(jnp.diag(lower)))


def _cubature(
    inputs: int,
) -> tuple[Sites, Float[Array, " m"]]:
    """Points in the unit cube and their weights: Gauss's up to 3 inputs, and then Sobol's."""
    if inputs > 3:
        points = unit_sobol(CUBATURE_POINTS, inputs, np.random.default_rng(0))
        return jnp.asarray(points), jnp.full(len(points), 1 / len(points))
    side = round(CUBATURE_POINTS ** (1 / inputs))
    rule = integrals.gauss_legendre(np.linspace(0, 1, side // 16 + 1), 16)
    indices = np.rint(unit_grid([side] * inputs) * (side - 1)).astype(int)
    return rule.nodes[indices], rule.weights[indices].prod(axis=1)


@hot_jit
def _evaluate(criterion: Criterion, unit: Sites) -> tuple[Scalar, Scalar]:
    return criterion.evaluate(unit)
