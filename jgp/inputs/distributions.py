"""Independent, non-uniform inputs, each given by its inverse distribution function."""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from jgp.inputs import laws
from jgp.inputs.kinds import Kind, Values
from jgp.priors import Prior
from jgp.runtime.checks import as_floats
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced

Distributions = Sequence[object]
"""For each input: a SciPy distribution, a kind of input, a prior, or an inverse CDF."""
Laws: TypeAlias = Mapping[str, object] | Distributions | object
"""Those in order, or by name, or one for all the inputs."""


def quantiles(
    distribution: Distributions, probabilities: Float[Array, "m d"]
) -> Float[Array, "m d"]:
    """The inputs that lie at the given probabilities."""
    columns = [
        as_floats(_inverse_cdf(law, index)(probabilities[:, index]), f"distribution {index}")
        for index, law in enumerate(distribution)
    ]
    library: ModuleType = jnp if is_traced(columns) else np
    return library.stack(columns, axis=1)


def as_distributions(distribution: object, inputs: int | None = None) -> Distributions:
    """One checked distribution for each input. A single one serves them all."""
    single = (distribution,) * (inputs or 1)
    each = tuple(distribution) if isinstance(distribution, list | tuple) else single
    if not each or inputs not in (None, len(each)):
        raise InputError(
            f"distribution has {len(each)} entries, but needs one for each of the "
            f"{inputs or 'one or more'} inputs."
        )
    probabilities = np.linspace(0.01, 0.99, 5)
    for index, law in enumerate(each):
        values = as_floats(_inverse_cdf(law, index)(probabilities), f"distribution {index}")
        if values.shape != probabilities.shape or not (
            is_traced(values) or (np.isfinite(values).all() and (np.diff(values) >= 0).all())
        ):
            raise InputError(
                f"distribution {index} must map a vector of probabilities to finite, increasing "
                f"values, but for {probabilities} it gave {values}."
            )
    return each


class _Law(Kind):
    """A measure alone, for inputs whose coordinate a fit has settled."""

    inverse: Callable[[Values], ArrayLike]
    law: object

    def quantile(self, probability: Values) -> Values:
        return cast(Values, as_floats(self.inverse(probability), "distribution"))

    def rule(self, nodes: Float[np.ndarray, " q"], weights: Float[np.ndarray, " q"]) -> laws.Rule:
        if self.law is not None:
            return laws.rule(self.law, nodes, weights)
        return super().rule(nodes, weights)


def as_measure(distribution: Laws, inputs: int) -> tuple[Kind, ...]:
    """As `as_distributions`, in the form that a description of the inputs has."""
    return tuple(
        law
        if isinstance(law, Kind)
        else _Law(_inverse_cdf(law, index), law if laws.is_of_scipy(law) else None)
        for index, law in enumerate(as_distributions(distribution, inputs))
    )


def _inverse_cdf(law: object, index: int) -> Callable[..., ArrayLike]:
    if isinstance(law, Kind):
        return law.quantile
    if isinstance(law, Prior):
        return lambda probabilities: law.value(law.spread * ndtri(probabilities))
    if laws.is_distribution(law):
        return functools.partial(laws.quantile, law)
    if not callable(law):
        raise InputError(
            f"distribution {index} must be a SciPy distribution, a jgp prior or an inverse CDF, "
            f"not {law!r}."
        )
    return law
