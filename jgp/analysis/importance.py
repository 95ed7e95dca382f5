"""A quick estimate of the total Sobol' indices, for a summary. `sensitivity` is the careful one."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jgp.inputs.description import Kinds, at_probabilities
from jgp.prediction import pointwise
from jgp.prediction.predictor import Predictor
from jgp.runtime.errors import InputError

MOST_INPUTS = 300  # The points take memory as its square.
COMPONENTS = 4  # of the mixture: more change the shares less than the points' own error
WORK = 2**28  # about a second, counted in one-dimensional correlations


def total_shares(predictor: Predictor, kinds: Kinds) -> Float[np.ndarray, " d"]:
    """Jansen's estimate for the predicted median, under the inputs' own measure.

    The shares are NaN if it does not vary.
    """
    from scipy.stats import qmc  # Slow to import.

    mixture = predictor.thinned(COMPONENTS if len(predictor.runs.x) <= 1024 else 1).mixture
    runs, inputs = mixture.runs.x.shape
    each = (inputs + 2) * len(mixture.weights) * runs * inputs
    if inputs > MOST_INPUTS or 2**6 * each > 16 * WORK:
        raise InputError("There are too many runs and inputs to be quick. Ask for the sensitivity.")
    doublings = int(np.clip(np.log2(WORK / each), 6, 10))
    unit = qmc.Sobol(2 * inputs, rng=0).random_base2(doublings)
    first, second = (at_probabilities(kinds, half) for half in np.split(unit, 2, axis=1))
    mixed = np.where(np.eye(inputs, dtype=bool)[:, None], second, first)
    points: Any = np.concatenate([first, second, *mixed])
    means = (pointwise.medians(mixture, points) @ mixture.weights).reshape(inputs + 2, -1)
    if not np.ptp(means) > 1e-12 * np.max(np.abs(means)):
        return np.full(inputs, np.nan)
    means = (means - means[0, 0]) / np.ptp(means)  # so that no square overflows
    return np.minimum(np.mean((means[2:] - means[0]) ** 2, axis=1) / (2 * np.var(means)), 1.0)
