"""Products of functions of one input each, held as tables and interpolated. Pure.

Reading a table costs a tenth of what a correlation does, and is the same work for every kernel.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jgp.inputs.kinds import Category
from jgp.model.domain import Domain
from jgp.runtime.modules import Module


class Grid(Module):
    """Nodes for each scaled input: at even steps from 0 to 1, and ever further apart outside.

    Build it with `Grid.over`. Past its last node but one, a function is level.

    Attributes:
        steps: between 0 and 1, for each input. A category has so many that its levels are nodes.
        tail: the steps that would reach infinity on either side.
    """

    steps: tuple[int, ...] = eqx.field(static=True)
    tail: int = eqx.field(static=True)

    @classmethod
    def over(cls, domain: Domain, steps: int) -> "Grid":
        kinds = domain.kinds or [None] * len(domain.active)
        own = (len(kind.levels) - 1 if isinstance(kind, Category) else steps for kind in kinds)
        return cls(tuple(own), steps // 2)

    @property
    def nodes(self) -> Float[np.ndarray, "d q"]:
        """An input with fewer steps than the others repeats its last node."""
        steps = np.array(self.steps)[:, None]
        places = np.minimum(
            np.arange(1 - self.tail, steps.max() + self.tail), steps + self.tail - 1
        )
        inside = places.clip(0, steps)
        beyond = places - inside
        return (inside + beyond / np.sqrt(1 - (beyond / self.tail) ** 2)) / steps

    def product(
        self, tables: Float[Array, "d q R"], unit: Float[Array, "m d"]
    ) -> Float[Array, "m R"]:
        """For each of R columns, the product over the inputs of its Catmull–Rom splines."""
        steps = np.array(self.steps, float)[:, None]
        scaled = unit.T * steps
        inside = jnp.where(scaled < 0, 0.0, jnp.where(scaled > steps, steps, scaled))
        beyond = jnp.clip(scaled - inside, -1e100, 1e100)
        beyond /= jnp.sqrt(1 + (beyond / self.tail) ** 2)
        place = inside + jnp.clip(beyond, 2.0 - self.tail, self.tail - 3.0) + (self.tail - 2)
        rows = jnp.floor(place)
        t = place - rows
        s = 1 - t
        shares = -t * s * s, t * t * (3 * t - 5) + 2, s * s * (3 * s - 5) + 2, -s * t * t

        def multiply(so_far: Array, one_input: tuple) -> tuple[Array, None]:
            table, first, own = one_input
            terms = (
                share[:, None] / 2 * jnp.take(table, first + offset, axis=0, mode="clip")
                for offset, share in enumerate(own)
            )
            return so_far * sum(terms, start=next(terms)), None

        ones = jnp.ones((len(unit), tables.shape[-1]))
        return jax.lax.scan(multiply, ones, (tables, rows.astype(int), shares))[0]
