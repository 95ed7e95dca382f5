"""A base class for parts that hold settings and no arrays."""

import dataclasses
from typing import dataclass_transform

import jax


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Settings:
    """A frozen dataclass that JAX treats as static: equal settings share one compilation."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls))
