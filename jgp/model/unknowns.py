"""The unknown parameters of a model, as one vector of unconstrained coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jgp.kernels import Cubic
from jgp.kernels.factor import is_parameter, map_parameters
from jgp.model.model import Model
from jgp.priors import Prior
from jgp.priors.base import Parameter


class Unknown(NamedTuple):
    """A parameter with a prior.

    Attributes:
        span: where its coordinates lie in the vector.
        inputs: for each coordinate, the one input whose factor it moves, or −1.
        in_kernel: whether the model holds it once for each input.
    """

    name: str
    prior: Prior
    span: slice
    inputs: tuple[int, ...]
    in_kernel: bool


def find_unknowns(model: Model, inputs: int) -> list[Unknown]:
    """The priors of a model, in the order of its fields."""
    unknowns, start = [], 0
    for path, prior in jax.tree.leaves_with_path(model, is_leaf=is_parameter):
        if isinstance(prior, Prior):
            in_kernel, owner = path[0].name == "kernel", _owner(path)
            each = in_kernel and owner < 0 and not prior.shared
            moved = tuple(range(inputs)) if each else (owner,)
            moved = (-1,) * _lengths(model).get(path[-1].name, 0) or moved
            span = slice(start, start := start + len(moved))
            unknowns.append(Unknown(path[-1].name, prior, span, moved, in_kernel))
    return unknowns


def fill(model: Model, inputs: int, values: Float[Array, " p"]) -> Model:
    """The model with each prior replaced by its values."""
    unknowns = iter(find_unknowns(model, inputs))

    def replace(_: str, parameter: Parameter) -> Parameter:
        if not isinstance(parameter, Prior):
            return parameter
        unknown = next(unknowns)
        own = values[unknown.span]
        if unknown.name in _lengths(model):
            return jnp.broadcast_to(own, (inputs, len(own)))
        return jnp.broadcast_to(own, (inputs,)) if unknown.in_kernel else own[0]

    return map_parameters(replace, model)


def named(model: Model) -> dict[str, Float[Array, "..."]]:
    """The parameters of a filled model by name, with NaN for an input whose factor lacks one."""
    parameters: dict[str, Parameter] = {}
    for path, node in jax.tree.leaves_with_path(model, lambda node: isinstance(node, Cubic)):
        found = {path[-1].name: node} if not isinstance(node, Cubic) else _cubic_parameters(node)
        for name in ("input", "_weights", *_lengths(model)):
            found.pop(name, None)
        for name, values in found.items():
            if (owner := _owner(path)) >= 0:
                own = np.arange(len(values)) == owner
                values = jnp.where(own, values, parameters.get(name, jnp.nan))
            parameters[name] = values
    return parameters


def _lengths(model: Model) -> dict[str, int]:
    return getattr(model.kernel, "lengths", {})


def _cubic_parameters(factor: Cubic) -> dict[str, Parameter]:
    return {"theta_1": factor.theta_1, "theta_2": factor.theta_2, "share": factor.share}


def _owner(path: tuple[object, ...]) -> int:
    """The input whose own factor, inside `PerInput`, holds this parameter, or −1."""
    return next((key.idx for key in path if hasattr(key, "idx")), -1)
