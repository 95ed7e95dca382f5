"""How predictions and integrals are scored. For every score but coverage, lower is better."""

from typing import NamedTuple, SupportsFloat

import numpy as np
from jaxtyping import Array, Float
from scipy import special

Vector = Float[np.ndarray | Array, " m"]


class Forecast(NamedTuple):
    """What a method says of m true values. Only the mean is needed."""

    mean: Vector
    interval: tuple[Vector, Vector] | None = None
    log_prob: Vector | None = None


def normal_forecast(mean: Vector, std: Vector, truth: Vector, level: float) -> Forecast:
    half = special.ndtri(0.5 + level / 2) * std
    scale = np.maximum(std, 1e-140)
    log_prob = -(((truth - mean) / scale) ** 2 + np.log(2 * np.pi)) / 2 - np.log(scale)
    return Forecast(mean, (mean - half, mean + half), log_prob)


def prediction_scores(
    forecast: Forecast, truth: Vector, trivial: float, level: float
) -> dict[str, float]:
    """Errors are normalised by those of the `trivial` predictor (Chen et al., section 3)."""
    error, spread = np.abs(forecast.mean - truth), np.abs(trivial - truth)
    with np.errstate(divide="ignore", invalid="ignore"):  # the trivial predictor may be exact
        scores = {
            "normalised_rmse": np.sqrt(np.mean(error**2) / np.mean(spread**2)),
            "normalised_max_error": np.max(error) / np.max(spread),
            "mse": np.mean(error**2),
            "rmse": np.sqrt(np.mean(error**2)),
            "max_error": np.max(error),
        }
    return scores | _uncertainty_scores(forecast, truth, level)


def integral_scores(forecast: Forecast, truth: Vector, level: float) -> dict[str, float]:
    error = np.mean(forecast.mean - truth)
    scores = {"error": error, "absolute_error": np.abs(error), "mse": error**2}
    return scores | _uncertainty_scores(forecast, truth, level)


def _uncertainty_scores(forecast: Forecast, truth: Vector, level: float) -> dict[str, float]:
    """The interval score is that of Gneiting and Raftery (2007), equation 43."""
    scores: dict[str, SupportsFloat] = {}
    if forecast.interval is not None:
        low, high = forecast.interval
        miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
        coverage = np.mean(miss == 0)
        scores |= {
            "coverage": coverage,
            "coverage_error": np.abs(coverage - level),
            "width": np.mean(high - low),
            "interval_score": np.mean(high - low + 2 / (1 - level) * miss),
        }
    if forecast.log_prob is not None:
        scores["log_score"] = -np.mean(forecast.log_prob)
    return {name: float(score) for name, score in scores.items()}
