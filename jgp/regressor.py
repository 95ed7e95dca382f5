"""jgp as a scikit-learn regressor. This module alone needs scikit-learn."""

import numpy as np

from jgp.inference import Inference
from jgp.inputs.region import Ranges
from jgp.model import Model

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    advice = "jgp.Regressor needs scikit-learn 1.6 or later: pip install 'jgp[sklearn]'."
    raise type(error)(advice, name=error.name) from error

from jaxtyping import ArrayLike

from jgp.emulator.fit import fit


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`jgp.fit` with these arguments, for pipelines and cross-validation.

    A DataFrame may have columns of text, which are categories.

    Attributes:
        random_state: gives the key.
        emulator_: the fitted `Emulator`, or `Emulators` if y has several columns.
    """

    def __init__(
        self,
        preset: str | None = None,
        *,
        bounds: Ranges | None = None,
        limits: tuple[float | None, float | None] | None = None,
        model: Model | None = None,
        inference: Inference | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.preset, self.bounds, self.limits = preset, bounds, limits
        self.model, self.inference, self.random_state = model, inference, random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> "Regressor":
        checks = {"multi_output": True, "y_numeric": True, "ensure_min_samples": 2}
        x, y = validate_data(self, X, y, dtype=_dtype(X), **checks)
        key = self.random_state
        key = key if isinstance(key, int) else int(check_random_state(key).randint(2**31))
        method = {name: getattr(self, name) for name in ("model", "inference", "limits")}
        self.emulator_ = fit(self._table(X, x), y, self.preset, self.bounds, key, **method)
        self._output_shape = np.shape(y)[1:]
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False
    ) -> ArrayLike | tuple[ArrayLike, ArrayLike]:
        """The predicted means, and their standard deviations if `return_std`."""
        check_is_fitted(self)
        x = validate_data(self, X, dtype=_dtype(X), reset=False)
        prediction, shape = self.emulator_.predict(self._table(X, x)), (-1, *self._output_shape)
        mean = prediction.mean.reshape(shape)
        return (mean, prediction.std.reshape(shape)) if return_std else mean

    def _table(self, given: ArrayLike, checked: np.ndarray) -> ArrayLike:
        """A DataFrame goes as it is, so that its names and its categories count."""
        return given if hasattr(given, "iloc") else checked


def _dtype(table: object) -> type | None:
    return None if hasattr(table, "iloc") else np.float64
