"""The posterior of a model's unknown parameters, as a function of unconstrained coordinates."""

import dataclasses
from collections.abc import Callable, Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jgp.kernels.pairs import Within
from jgp.model.conditioning import Conditioned, condition
from jgp.model.factorisation import solve_lower
from jgp.model.likelihood import log_likelihood
from jgp.model.model import Likelihood, Model
from jgp.model.runs import Runs
from jgp.model.unknowns import Unknown, fill, find_unknowns, named
from jgp.runtime.checks import as_floats
from jgp.runtime.compiling import cold_jit, hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.pickling import Portable
from jgp.runtime.precision import public_arrays, require_float64

Position = Float[Array, " p"]
Scalar = Float[Array, ""]

MOST_ROWS = 10_240  # of an exact likelihood


class Posterior(Portable):
    """An unnormalised log posterior: a pure function of a vector of length `size`, and a pytree.

    Attributes:
        model: the model, with its kernel expanded.
        prepared: what the kernel keeps of the pairs of sites, if they are not too many.
        units: each coordinate's `Prior.unit`.
        pinned: coordinates held at a value, and NaN for the free ones. A pinned entry of the
            argument is a standard normal that moves nothing, so shapes never change.
    """

    model: Model
    runs: Runs
    prepared: PyTree
    units: Position
    pinned: Position

    @classmethod
    def of(cls, model: Model, runs: Runs) -> "Posterior":
        """The posterior of a model whose kernel is expanded. Pure."""
        units = [
            jnp.full(len(unknown.inputs), unknown.prior.unit(runs.x))
            for unknown in find_unknowns(model, runs.x.shape[1])
        ]
        joined = jnp.concatenate([jnp.zeros(0), *units])
        prepared = model.kernel.prepare(Within(runs.x.T)) if len(runs.x) <= MOST_ROWS else None
        return cls(model, runs, prepared, joined, jnp.full_like(joined, jnp.nan))

    @public_arrays
    def __call__(self, position: ArrayLike) -> Scalar:
        """The log posterior density of the coordinates, up to a constant."""
        return _log_density(self, self._checked(position))

    @public_arrays
    def parameters(self, position: ArrayLike) -> dict[str, Float[Array, "..."]]:
        """The parameters at a position, by name, on the papers' scales."""
        return _parameters(self, self._checked(position))

    @public_arrays
    def reliable(self, position: ArrayLike) -> Bool[Array, ""]:
        """Whether the jitter moves the log likelihood here by less than 0.01."""
        return _reliable(self, self._checked(position))

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.units.shape[-1]

    @property
    def unknowns(self) -> list[Unknown]:
        return find_unknowns(self.model, self.runs.x.shape[-1])

    @property
    def bytes_each(self) -> int:
        """Roughly what one evaluation with its gradient holds in memory."""
        rows, inputs = self.runs.x.shape[-2:]
        return 8 * (8 * self.runs.size**2 + 4 * rows**2 * inputs)

    def each_coordinate(
        self, describe: Callable[[Unknown], ArrayLike | tuple[int, ...]]
    ) -> np.ndarray:
        """`describe(unknown)`, a scalar or a sequence, laid out along the coordinates."""
        parts = [np.broadcast_to(describe(one), len(one.inputs)) for one in self.unknowns]
        return np.concatenate(parts) if parts else np.zeros(0, bool)

    def pin(self, pinned: Position) -> "Posterior":
        """The posterior given the coordinates that are not NaN."""
        return Posterior(self.model, self.runs, self.prepared, self.units, pinned)

    def within(self, limits: Float[Array, " 2"]) -> "Posterior":
        """The posterior if the output is cut off at this floor and ceiling."""
        return dataclasses.replace(self, runs=_within(self.runs, limits))

    def with_model(self, model: Model) -> "Posterior":
        """The posterior of a model with the same unknowns, and another trend, link or noise."""
        return dataclasses.replace(self, model=model, runs=_described(self.runs, model))

    def of_one_level(self, is_alone: Bool[Array, ""] | bool = True) -> "Posterior":
        """The posterior given the runs of the emulated level alone."""
        return dataclasses.replace(self, runs=_of_one_level(self.runs, is_alone))

    def take(self, rows: Int[Array, " M"], kept: Bool[Array, " M"]) -> "Posterior":
        """The posterior given an even number of the rows, of which only the `kept` ones count."""
        runs = self.runs.take(rows, kept)
        prepared = self.model.kernel.prepare(Within(runs.x.T))
        return dataclasses.replace(self, runs=runs, prepared=prepared)

    def with_likelihood(self, likelihood: Likelihood) -> "Posterior":
        model = dataclasses.replace(self.model, likelihood=likelihood)
        return Posterior(model, self.runs, self.prepared, self.units, self.pinned)

    def effective(self, position: Float[Array, "*draws p"]) -> Float[Array, "*draws p"]:
        """The position with its pinned coordinates put in."""
        return jnp.where(jnp.isnan(self.pinned), position, self.pinned)

    def values(self, position: Position) -> Position:
        """The parameter that each coordinate stands for."""
        position = self.effective(position)
        parts = [unknown.prior.value(position[unknown.span]) for unknown in self.unknowns]
        return jnp.concatenate([jnp.zeros(0), *parts]) * self.units

    def placed(self, position: Position, name: str, value: ArrayLike) -> Position:
        """The position with the named parameter, if there is one, at about this value."""
        for one in self.unknowns:
            if one.name == name:
                grid = one.prior.spread * jnp.linspace(-6, 6, 241)
                position = position.at[one.span].set(jnp.interp(value, one.prior.value(grid), grid))
        return position

    def model_at(self, position: Position) -> Model:
        return fill(self.model, self.runs.x.shape[1], self.values(position))

    def log_likelihood(self, position: Position) -> Scalar:
        model = self.model_at(position)
        return log_likelihood(model, self.runs, model.kernel.product(self.prepared))

    def marginal_log_prior(self, position: Position, without: Collection[str] = ()) -> Scalar:
        """The sum of the parameters' own log priors, but for those named."""
        position, kept = self.effective(position), self.unknowns
        terms = [
            one.prior.log_density(position[one.span]) for one in kept if one.name not in without
        ]
        return sum(terms, jnp.zeros(()))

    def log_prior(self, position: Position) -> Scalar:
        idle = -jnp.sum(jnp.where(jnp.isnan(self.pinned), 0.0, position) ** 2) / 2
        if self.model.prior is None:
            return idle + self.marginal_log_prior(position)
        return idle + self.model.prior(self, position)

    def log_density(self, position: Position) -> Scalar:
        """As calling the posterior, for pure code. It is −∞ where R does not factorise."""
        return possible(self.log_likelihood(position) + self.log_prior(position))

    def condition(self, position: Position) -> Conditioned:
        model = self.model_at(position)
        return condition(model, self.runs, model.kernel.product(self.prepared))

    def jitter_effect(self, conditioned: Conditioned) -> Scalar:
        """A first-order bound on how far the jitter, or rounding, moves the log likelihood."""
        fitted = conditioned.factorisation
        alpha = solve_lower(fitted.lower, fitted.residual, transpose=True)
        misfit = jnp.where(self.runs.exact, 0.0, alpha @ alpha / conditioned.variance)
        trace = jnp.sum(fitted.inverse_diagonal(), where=conditioned.used)
        return (self.model.jitter + 2.0**-50) * (trace + misfit) / 2

    def _checked(self, position: ArrayLike) -> Position:
        require_float64(self, "posterior")
        checked = as_floats(position, "position")
        if checked.shape != (self.size,):
            raise InputError(f"position has shape {checked.shape}, but must be ({self.size},).")
        return checked


RELIABLE = 0.01


def possible(log_density: Scalar) -> Scalar:
    """−∞ in place of NaN, so that a sampler rejects the point."""
    return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)


@cold_jit
def _described(runs: Runs, model: Model) -> Runs:
    runs = runs if model.trend == runs.trend else runs.with_trend(model.trend)
    return dataclasses.replace(runs, shares=None if model._noise is None else model._noise(runs.x))


@cold_jit
def _of_one_level(runs: Runs, is_alone: Bool[Array, ""]) -> Runs:
    used = jnp.where(is_alone, runs.judged, runs.used)
    return dataclasses.replace(runs, used=used).with_trend(runs.trend)


_within = cold_jit(Runs.within)
_log_density = hot_jit(Posterior.log_density)


@cold_jit
def _parameters(posterior: Posterior, position: Position) -> dict[str, Array]:
    return named(posterior.model_at(position))


@cold_jit
def _reliable(posterior: Posterior, position: Position) -> Bool[Array, ""]:
    return posterior.jitter_effect(posterior.condition(position)) < RELIABLE
