"""Each paper's method, and jgp's own, as a model and an inference under a name."""

import dataclasses
import difflib
from types import MappingProxyType
from typing import NamedTuple

from jgp.inference import (
    MCMC,
    BySize,
    Hybrid,
    Inference,
    Laplace,
    Mode,
    NuggetIfSingular,
    ShortChains,
    Vecchia,
)
from jgp.inference.short import LONGER
from jgp.kernels import (
    Blend,
    Cubic,
    CubicSpline,
    Factor,
    Linear,
    Matern,
    NonnegativeLinear,
    PowerExponential,
    SquaredExponential,
    Warped,
    Weighted,
)
from jgp.model import BoxCox, CommonFactor, InverseGamma, Jeffreys, Model, RobustBoxCox
from jgp.model.model import Likelihood, Predictor
from jgp.priors import (
    Exponential,
    LogBeta,
    LogFlat,
    LogitNormal,
    LogitSinhNormal,
    LogitUniform,
    LogNormal,
    LogUniform,
    Uniform,
    UpToDiameter,
)
from jgp.runtime.checks import as_count
from jgp.runtime.errors import InputError


class Preset(NamedTuple):
    model: Model
    inference: Inference


def _estimated(
    kernel: Factor, likelihood: Likelihood = "profile", predictor: Predictor = "normal"
) -> Preset:
    """Empirical Bayes: maximise the likelihood, and take the estimates as known."""
    return Preset(Model(kernel, likelihood=likelihood, predictor=predictor), Mode(use_prior=False))


USUAL_COMPONENTS = 64

# A polynomial needs a logit of smoothness near 20. A normal prior that wide mixes slowly.
_BLEND = Blend(smoothness=LogitSinhNormal(1.0, 3.0, shared=True), roughness=LogitNormal(-13.0, 8.0))
_DEFAULT = Model(
    Warped(Weighted(_BLEND), margin=1.0),
    nugget=LogNormal(-19.0, 8.0),
    output=RobustBoxCox(),
    # A simulator that is analytic, or one that is noisy, is so in every way at once.
    prior=CommonFactor((("smoothness", -0.75), ("roughness", 0.9), ("nugget", 0.9))),
    drift=2.0,
    self_check=True,
    local_above=320,
    output_drift=8.0,
)
# Up to 512 runs, one block of them all costs no more than four with their neighbours.
_MANY = BySize(512, Vecchia(512, 2, 1, draws=16), Vecchia(exact_up_to=2048))
THOROUGH = BySize(320, LONGER, _MANY)  # the default under differentiation
INTERIM = BySize(320, ShortChains(max_doublings=0), _MANY)  # for a fit that only chooses runs
_QUICK = Mode(4, tolerance=1e-3)
_POWER_EXPONENTIAL = Model(PowerExponential(LogBeta(0.5), LogitUniform(1.0, 2.0)))
_HIGDON = Model(SquaredExponential(LogBeta(0.1)), variance=InverseGamma(1.0, 1e-4))
_MATERN = Model(Matern(LogBeta(0.5), Matern.LEVELS))
_COMMON_POWER = PowerExponential(power=LogitUniform(1.0, 2.0, shared=True))
_BAYESIAN_SPLINE = Model(CubicSpline(UpToDiameter()), nugget=Uniform(0.0, 1.0))
_KARURI_VARIANCE = InverseGamma(0.5)  # her σ⁻³
_JEFFREYS = Model(SquaredExponential(LogFlat()), variance=_KARURI_VARIANCE, prior=Jeffreys())
_LOG_UNIFORM = Model(SquaredExponential(LogUniform(1e-5, 1e3)), variance=_KARURI_VARIANCE)

PRESETS = MappingProxyType(
    {
        "auto": Preset(_DEFAULT, BySize(320, ShortChains(), _MANY)),
        "fast": Preset(_DEFAULT, BySize(512, _QUICK, Vecchia(blocks=8))),
        # Chen, Loeppky and Welch
        "sqexp-emp": _estimated(SquaredExponential()),
        "sqexp-full": Preset(Model(SquaredExponential(LogBeta(0.5))), MCMC()),
        "sqexp-full-kennedy": Preset(Model(SquaredExponential(Exponential(0.1))), MCMC()),
        "sqexp-full-higdon": Preset(_HIGDON, MCMC()),
        "powexp-emp": _estimated(PowerExponential()),
        "powexp-full": Preset(_POWER_EXPONENTIAL, MCMC()),
        "powexp-hybrid": Preset(_POWER_EXPONENTIAL, Hybrid("power")),
        "matern-hybrid": Preset(_MATERN, Hybrid("derivatives")),
        # Wang and Wu
        "cubic-reml": _estimated(CubicSpline(), "restricted"),
        "cubic-bayes": Preset(_BAYESIAN_SPLINE, NuggetIfSingular()),
        # Currin, Mitchell, Morris and Ylvisaker
        "currin-l": _estimated(Linear(), predictor="plug-in"),
        "currin-l+": _estimated(NonnegativeLinear(), predictor="plug-in"),
        "currin-c": _estimated(Cubic(), predictor="plug-in"),
        "currin-c+": _estimated(CubicSpline(), predictor="plug-in"),
        "currin-swmw": _estimated(_COMMON_POWER, predictor="plug-in"),
        # Karuri
        "jeffreys": Preset(_JEFFREYS, MCMC()),
        "log-uniform": Preset(_LOG_UNIFORM, MCMC()),
        "jeffreys-laplace": Preset(_JEFFREYS, Laplace()),
    }
)

_SCORE = dataclasses.replace(
    _DEFAULT, output=None, self_check=False, local_above=1024, output_drift=0.0
)
_ONE_DRAW = Vecchia(blocks=8, draws=2)
_WIDE = Model(
    SquaredExponential(LogNormal(-2.5, 2.0, pooling=0.4)),
    nugget=LogNormal(-10.0, 6.0),
    drift=2.0,
    local_above=1024,
)


def for_components(runs: int, inputs: int) -> Preset:
    """The default for the scores of a joint fit, of which there are dozens.

    At a mode, the usual kernel's four parameters for each of many inputs would fit the noise.
    """
    if runs > 96 and inputs >= 10:
        return Preset(_WIDE, BySize(1024, Mode(1, tolerance=0.05), _ONE_DRAW))
    return Preset(
        _SCORE,
        BySize(96, ShortChains(max_doublings=1), BySize(512, Mode(2, tolerance=0.02), _ONE_DRAW)),
    )


# What each release had in the place of today's parts. The studies that began under it go on so.
_FORMER_FAST = BySize(512, _QUICK, Mode(1, max_evaluations=150, tolerance=0.1))
FORMER = (
    ((PRESETS["auto"].inference, THOROUGH),),
    (
        (_DEFAULT, Model(Warped(Weighted(Blend())), nugget=LogNormal(-20.0, 6.0), output=BoxCox())),
        (PRESETS["auto"].inference, BySize(320, MCMC(draws=128, max_doublings=2), _FORMER_FAST)),
        (PRESETS["fast"].inference, _FORMER_FAST),
    ),
)


def choose_components(components: int | None, inference: Inference) -> int:
    """How many draws predict. Short chains rank theirs, so that few do the work of many."""
    if components is not None:
        return as_count(components, "components")
    smallest = inference.small if isinstance(inference, BySize) else inference
    return 16 if isinstance(smallest, ShortChains) else USUAL_COMPONENTS


def choose_method(
    preset: str | None, model: Model | None, inference: Inference | None
) -> tuple[str | None, Model, Inference]:
    """The model and the inference, and the name of the preset if it was left as it is."""
    if not isinstance(inference, Inference | None):
        raise InputError(
            f"inference must be one such as jgp.inference.MCMC() or Mode(), not {inference!r}."
        )
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a jgp.Model, not {model!r}.")
    if preset is None and model is not None:
        usual = MCMC() if model.likelihood == "integrated" else Mode(use_prior=False)
        return None, model, inference or usual
    name = "auto" if preset is None else preset
    if not isinstance(name, str) or name not in PRESETS:
        close = difflib.get_close_matches(name, PRESETS, 1) if isinstance(name, str) else []
        hint = f"Did you mean {close[0]!r}?" if close else f"The presets are {', '.join(PRESETS)}."
        raise InputError(f"There is no preset {name!r}. {hint}")
    unchanged = model is None and inference is None
    chosen = PRESETS[name]
    return name if unchanged else None, model or chosen.model, inference or chosen.inference
