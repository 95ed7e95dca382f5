"""The base class of every correlation function."""

import math
import numbers
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jgp.kernels.pairs import Between, Pairs, Table
from jgp.kernels.product import magnitude, product
from jgp.priors import Prior
from jgp.priors.base import Parameter
from jgp.runtime.checks import as_floats, as_points
from jgp.runtime.compiling import hot_jit
from jgp.runtime.errors import InputError
from jgp.runtime.precision import is_traced, public_arrays

Distance = Float[Array, "..."]


class Factor(eqx.Module):
    """A one-dimensional correlation function, which stands for its product over the inputs.

    A new factor needs its parameters as fields, and `correlation`, written for scalar
    parameters. Each field holds a number, one number for each input, or a prior. A *kernel* is
    a factor after `expand`, when every parameter has one entry for each input.
    """

    ranges: ClassVar[dict[str, tuple[float, float]]] = {}
    """The closed range that each named parameter must keep to."""

    def correlation(self, distance: Distance) -> Distance:
        """The correlation at the given distances, which are never negative."""
        raise NotImplementedError(f"{type(self).__name__} must define correlation(distance).")

    def coordinate(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """The increasing map of the input in which distance is measured."""
        return x

    def knots(self) -> tuple[Float[Array, ""], ...]:
        """The positive distances at which the factor is not smooth. Integrals split there."""
        return ()

    def reach(self) -> float:
        """The greatest distance at which this is a valid correlation function."""
        return math.inf

    def inverse_range(self) -> Float[Array, ""]:
        """The reciprocal of the length scale, which the jointly robust prior needs."""
        raise InputError(f"The jointly robust prior needs {type(self).__name__}.inverse_range().")

    def value(self, first: Float[Array, "..."], second: Float[Array, "..."]) -> Distance:
        """The correlation between values of one input, with broadcasting."""
        return self.correlation(magnitude(self.coordinate(first) - self.coordinate(second)))

    def prepare(self, pairs: Pairs) -> PyTree:
        """What `product` needs of the pairs. It must not depend on the parameters."""
        return pairs

    def product(self, prepared: PyTree) -> Table:
        """A kernel's correlation for every pair."""
        return product(self, prepared)

    def cross(self, first: Float[Array, "m d"], second: Float[Array, "n d"]) -> Float[Array, "m n"]:
        """A kernel's correlations between two sets of sites."""
        return self.product(self.prepare(Between(first.T, second.T)))

    @public_arrays
    def __call__(self, first: ArrayLike, second: ArrayLike | None = None) -> Float[Array, "m n"]:
        """The correlation matrix between two sets of points, or within one."""
        rows = as_points(first, "first")
        columns = rows if second is None else as_points(second, "second", rows.shape[1])
        return _cross(self.expand(rows.shape[1]), rows, columns)

    def expand(self, inputs: int, unknowns: bool = False) -> Self:
        """The kernel for `inputs` inputs, checked. Priors are refused unless `unknowns`."""
        self.check(inputs)

        def spread(name: str, parameter: Parameter) -> Parameter:
            if isinstance(parameter, Prior):
                if not unknowns:
                    raise InputError(f"The kernel needs a value for {name}, not {parameter}.")
                return parameter
            values = as_floats(parameter, name)
            if values.shape not in ((), (inputs,)):
                raise InputError(
                    f"The kernel's {name} has shape {values.shape}, but there are {inputs} inputs."
                )
            return values + np.zeros(inputs)

        return map_parameters(spread, self)

    def check(self, inputs: int) -> None:
        """Raise if a parameter, or the support of its prior, leaves its range."""
        for name, (low, high) in self.ranges.items():
            parameter = getattr(self, name)
            values = parameter.support if isinstance(parameter, Prior) else parameter
            values = as_floats(values, name)
            if not is_traced(values) and not np.all((low <= values) & (values <= high)):
                raise InputError(
                    f"{type(self).__name__} needs {name} between {low:g} and {high:g}, "
                    f"but it is {parameter}."
                )
        for part in jax.tree.leaves(self, lambda node: node is not self and _is_factor(node)):
            if _is_factor(part):
                part.check(inputs)


def kinked(distance: Distance) -> Distance:
    """The distance with slope 0 at zero: the mean of the two one-sided slopes of a kink."""
    return jnp.where(distance > 0, distance, 0.0)


def map_parameters(function: Callable[[str, Parameter], Parameter], tree: PyTree) -> PyTree:
    """Replace each parameter of a pytree, be it numbers or a prior, given its field's name."""
    return jax.tree.map_with_path(
        lambda path, leaf: function(path[-1].name, leaf), tree, is_leaf=is_parameter
    )


def is_parameter(node: object) -> bool:
    if isinstance(node, list | tuple):
        return all(isinstance(entry, numbers.Real) for entry in node)
    return isinstance(node, Prior)


def _is_factor(node: object) -> bool:
    return isinstance(node, Factor)


@hot_jit
def _cross(kernel: Factor, first: Float[Array, "m d"], second: Float[Array, "n d"]) -> Array:
    return kernel.cross(first, second)
