"""A quick estimate of the total Sobol' indices, for a summary. `sensitivity` is the careful one."""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Array, Float

from jgp.inputs.description import Kinds, at_probabilities
from jgp.prediction import pointwise
from jgp.prediction.predictor import Predictor
from jgp.runtime.errors import InputError

MOST_INPUTS = 300  # The points take memory as its square.
COMPONENTS = 4  # of the mixture: more change the shares less than the points' own error
WORK = 2**28  # about a second, counted in one-dimensional correlations


def total_shares(
    predictors: Sequence[Predictor], kinds: Kinds, patterns: Float[np.ndarray, "q k"] | None = None
) -> Float[np.ndarray, " d"]:
    """Jansen's estimate for the predicted median, under the inputs' own measure.

    Several predictors are of the scores of these `patterns`, whose variances are summed. The shares
    are NaN if nothing varies.
    """
    from scipy.stats import qmc  # Slow to import.

    draws = COMPONENTS if len(predictors) == 1 and len(predictors[0].runs.x) <= 1024 else 1
    mixtures = [one.thinned(draws).mixture for one in predictors]
    runs, inputs = mixtures[0].runs.x.shape
    each = (inputs + 2) * len(mixtures[0].weights) * runs * inputs
    if inputs > MOST_INPUTS or 2**6 * each > 16 * WORK:
        raise InputError("There are too many runs and inputs to be quick. Ask for the sensitivity.")
    doublings = int(np.clip(np.log2(WORK / each), 6, 10))
    unit = qmc.Sobol(2 * inputs, rng=0).random_base2(doublings)
    first, second = (at_probabilities(kinds, half) for half in np.split(unit, 2, axis=1))
    mixed = np.where(np.eye(inputs, dtype=bool)[:, None], second, first)
    points = cast(Array, np.concatenate([first, second, *mixed]))
    means = np.column_stack([pointwise.medians(one, points) @ one.weights for one in mixtures])
    if patterns is not None:
        means = means @ np.linalg.qr(patterns.T).R.T
    if not np.ptp(means, axis=0).max() > 1e-12 * np.max(np.abs(means)):
        return np.full(inputs, np.nan)
    means = (means - means[0]) / np.ptp(means, axis=0).max()  # so that no square overflows
    lines = means.reshape(inputs + 2, len(first), -1)
    squares = np.mean((lines[2:] - lines[0]) ** 2, axis=1).sum(axis=1)
    return np.minimum(squares / (2 * np.var(means, axis=0).sum()), 1.0)
