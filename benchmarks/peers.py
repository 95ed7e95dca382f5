"""Other libraries' emulators. Each takes runs and gives a predictor of the mean and the spread."""

import functools
from collections.abc import Callable

import numpy as np

Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def scikit_learn(
    x: np.ndarray, y: np.ndarray, order: float, noisy: bool = False, restarts: int = 2
) -> Predictor:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), (1e-2, 1e2), order)
    if noisy:
        kernel += kernels.WhiteKernel(1e-3, (1e-10, 1))
    regressor = GaussianProcessRegressor(
        kernel, n_restarts_optimizer=restarts, normalize_y=True, random_state=0
    )
    return functools.partial(regressor.fit(x, y).predict, return_std=True)


def gpmp(x: np.ndarray, y: np.ndarray, derivatives: int, criterion: str) -> Predictor:
    import gpmp

    def constant(points: np.ndarray, _: object) -> np.ndarray:
        return gpmp.num.ones((len(points), 1))

    def covariance(
        a: np.ndarray, b: np.ndarray, parameters: object, pairwise: bool = False
    ) -> object:
        return gpmp.kernel.maternp_covariance(a, b, derivatives, parameters, pairwise)

    estimate = getattr(gpmp.kernel, f"select_parameters_sigma2_rho_with_{criterion}")
    model = estimate(gpmp.Model(constant, covariance), x, y, info=True)[0]

    def predict(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = model.predict(x, y, points)
        return mean, np.sqrt(np.maximum(variance, 0))

    return predict


def libkriging(x: np.ndarray, y: np.ndarray, kernel: str, objective: str) -> Predictor:
    import pylibkriging

    fitted = pylibkriging.Kriging(y, np.asfortranarray(x), kernel, objective=objective)
    return lambda points: fitted.predict(np.asfortranarray(points), True, False, False)[:2]


def egobox(x: np.ndarray, y: np.ndarray) -> Predictor:
    import egobox

    fitted = egobox.Gpx.builder(corr_spec=egobox.CorrelationSpec.MATERN52, seed=0).fit(x, y)
    return lambda points: (fitted.predict(points), np.sqrt(np.abs(fitted.predict_var(points))))


def smt(x: np.ndarray, y: np.ndarray) -> Predictor:
    from smt.surrogate_models import KRG

    fitted = KRG(print_global=False)
    fitted.set_training_values(x, y)
    fitted.train()
    return lambda points: (fitted.predict_values(points), np.sqrt(fitted.predict_variances(points)))


PEERS = {
    "sklearn": functools.partial(scikit_learn, order=2.5, noisy=True, restarts=0),
    "sklearn-gauss": functools.partial(scikit_learn, order=np.inf),
    "sklearn-matern52": functools.partial(scikit_learn, order=2.5),
    "sklearn-noisy-matern52": functools.partial(scikit_learn, order=2.5, noisy=True),
    "gpmp-reml-matern72": functools.partial(gpmp, derivatives=3, criterion="reml"),
    "gpmp-remap-matern52": functools.partial(
        gpmp, derivatives=2, criterion="remap_logsigma2_logrho_prior"
    ),
    "libkriging-lmp-matern52": functools.partial(libkriging, kernel="matern5_2", objective="LMP"),
    "egobox-matern52": egobox,
    "smt-gauss": smt,
}
