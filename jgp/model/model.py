"""The model as data: its parts, with priors where parameters are unknown."""

import math
from collections.abc import Callable
from typing import Literal

import equinox as eqx
from jaxtyping import Array, Float

from jgp.kernels import Factor, PerInput, PowerExponential
from jgp.model.heteroscedastic import Heteroscedastic
from jgp.model.output import BoxCox
from jgp.model.trend import ConstantTrend, Trend
from jgp.priors import Parameter
from jgp.runtime.errors import InputError
from jgp.runtime.settings import Settings

Likelihood = Literal["integrated", "restricted", "profile"]
Predictor = Literal["student", "normal", "plug-in"]


class InverseGamma(Settings):
    """The conjugate prior on σ², for standardised y. The default is Jeffreys' 1/σ²."""

    shape: float = 0.0
    scale: float = 0.0

    def __post_init__(self) -> None:
        if not (self.shape >= 0 and self.scale >= 0):
            raise InputError(f"{self} needs a shape and a scale of at least 0.")


def _as_factor(kernel: Factor | list[Factor] | tuple[Factor, ...]) -> Factor:
    return PerInput(kernel) if isinstance(kernel, list | tuple) else kernel


class Model(eqx.Module):
    """g(y(x)) = f(x)ᵀβ + Z(x) + ε, where Z has variance σ² and a product correlation.

    Attributes:
        kernel: a factor, or a list of one for each input.
        trend: the regression functions f.
        nugget: the variance of ε over σ²: None, a number or a prior.
        output: the transform g, or None.
        variance: an `InverseGamma`, under which σ² is integrated out. A number or another prior
            makes σ²/var(y) a parameter.
        prior: a joint prior, or a JAX function that takes parameters by name and returns their
            log density. It replaces the priors of those parameters, which then give only ranges.
        likelihood: β and σ² are `"integrated"` out, or maximised out of the `"restricted"` or
            the ordinary (`"profile"`) likelihood.
        predictor: `"student"` is the posterior (Chen et al., 2.13). `"normal"` takes σ² as known
            (2.11), and `"plug-in"` takes β as known too (Currin et al., 2.7).
        jitter: added to the diagonal of R so that it factorises. It is not a nugget.
        drift: how far the output may bend away from the model beyond the runs. At a distance e
            past them, in their range, it adds a spread of drift·e² times that of g(y).
        self_check: check each fit by leave-one-out and warn of what fails. Where the runs suggest
            it, also fit other candidate models, and keep the best.
        local_above: with more runs than this, the variance is local: intervals are wide only
            where the nearby runs are hard to predict. None keeps one σ² for the whole box.
        output_drift: how much less sure a prediction is beyond the least or the greatest run. At
            a distance e past them, in their span, it adds output_drift·e times its own spread.
    """

    kernel: Factor = eqx.field(default=PowerExponential(), converter=_as_factor)
    trend: Trend = ConstantTrend()
    nugget: Parameter = None
    output: BoxCox | None = None
    variance: Parameter = InverseGamma()
    prior: Callable[..., Array] | None = eqx.field(default=None, static=True)
    likelihood: Likelihood = eqx.field(default="integrated", static=True)
    predictor: Predictor = eqx.field(default="student", static=True)
    jitter: float = eqx.field(default=1e-12, static=True)
    drift: float = eqx.field(default=0.0, static=True)
    self_check: bool = eqx.field(default=False, static=True)
    local_above: int | None = eqx.field(default=None, static=True)
    output_drift: float = eqx.field(default=0.0, static=True, kw_only=True)
    _noise: Heteroscedastic | None = eqx.field(default=None, kw_only=True, repr=False)

    def _noise_at(self, unit: Float[Array, "m d"]) -> Float[Array, " m"] | float:
        """The factor on the nugget at scaled points."""
        return 1.0 if self._noise is None else self._noise(unit)

    def is_local(self, rows: int) -> bool:
        """Whether the variance is local with this many runs."""
        return self.local_above is not None and rows > self.local_above

    def __check_init__(self) -> None:
        expected = {
            "kernel": (isinstance(self.kernel, Factor), "a factor, such as jgp.kernels.Matern()"),
            "trend": (isinstance(self.trend, Trend), "a trend, such as jgp.model.LinearTrend()"),
            "output": (isinstance(self.output, BoxCox | None), "None or jgp.model.BoxCox()"),
            "prior": (self.prior is None or callable(self.prior), "a joint prior or a function"),
            "likelihood": (
                self.likelihood in ("integrated", "restricted", "profile"),
                "'integrated', 'restricted' or 'profile'",
            ),
            "predictor": (
                self.predictor in ("student", "normal", "plug-in"),
                "'student', 'normal' or 'plug-in'",
            ),
            "jitter": (0 <= self.jitter < 1, "at least 0 and below 1"),
            "local_above": (isinstance(self.local_above, int | None), "None or a whole number"),
            "drift": (0 <= self.drift < math.inf, "finite and at least 0"),
            "output_drift": (0 <= self.output_drift < math.inf, "finite and at least 0"),
        }
        for name, (valid, wanted) in expected.items():
            if not valid:
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")
