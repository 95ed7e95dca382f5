"""All that validation, sensitivity and integration know of a fit."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jgp.kernels.integrals import Measure
from jgp.model.links import Link
from jgp.model.runs import Runs
from jgp.prediction import pointwise
from jgp.prediction.checking import Check
from jgp.prediction.marginals import Marginals
from jgp.prediction.mixture import Mixture, Table
from jgp.prediction.paths import GridPaths
from jgp.prediction.pointwise import Prediction


class Surfaces(Protocol):
    """Some random surfaces from the posterior, with one link. It is a pytree."""

    @property
    def runs(self) -> Runs: ...

    @property
    def link(self) -> Link: ...

    def on(self, grid: Float[Array, "d q"]) -> GridPaths:
        """Their latent values on a product grid in the unit cube."""

    def spread(self, unit: Float[Array, "m d"]) -> Float[Array, ""]:
        """How far they may stray from the latent mean, over these points."""


class Predictor(Protocol):
    """A posterior of the output. It is a pytree, and takes checked points in the user's units."""

    @property
    def mixture(self) -> Mixture:
        """An exact process, on all the runs or on as many as it can afford."""

    @property
    def runs(self) -> Runs:
        """With the domain, and the limits of the output."""

    @property
    def draws(self) -> int:
        """How many draws of the parameters it mixes."""

    def predict(self, x: Float[Array, "m d"], include_nugget: bool) -> Prediction:
        """The distribution at each point."""

    def sample(
        self, key: PRNGKeyArray, x: Float[Array, "m d"], count: int, include_nugget: bool
    ) -> Float[Array, "count m"]:
        """Joint draws at the points."""

    def tables(self, x: Float[Array, "m d"], include_nugget: bool) -> tuple[Table, Table]:
        """Each draw's latent location and scale at each point."""

    def near(self, x: Float[Array, "m d"]) -> Mixture:
        """An exact process on the runs that matter at these points."""

    def checked_rows(self, count: int) -> Int[np.ndarray, " m"]:
        """Those of the `count` runs that `check` leaves out."""

    def leave_one_out(self, rows: Int[np.ndarray, " m"]) -> Prediction:
        """The distribution of each of these runs given the others."""

    def check(self, level: float) -> Check:
        """What leaving out each run shows."""

    def joint_errors(
        self, x: Float[Array, "m d"], y: Float[Array, " m"], key: PRNGKeyArray
    ) -> tuple[Float[Array, "1+replicates m"], Float[Array, "m m"]]:
        """The errors of y and of replicates of it, and their covariance, on one scale."""

    def average(self, over: Measure, points: Float[Array, "M d"]) -> Marginals:
        """The posterior of the mean under a measure on the unit cube, given a sample of it."""

    def surfaces(
        self, random: np.random.Generator, nodes: int, count: int
    ) -> Iterator[tuple[int, Surfaces]]:
        """At least `count` in all, for a grid of `nodes` on each input, with each group's size."""

    def thinned(self, draws: int) -> "Predictor":
        """A cheaper one, of at most this many draws."""


def noise_std(predictor: Predictor, x: Float[Array, "m d"]) -> Float[Array, " m"]:
    with_noise, without = (predictor.tables(x, own) for own in (True, False))
    return pointwise.noise_std(predictor.mixture, *with_noise, without[1])
