"""How predictions compare with runs that they did not see (Bastos and O'Hagan, 2009)."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from scipy.linalg import lapack, solve_triangular
from scipy.special import ndtri

from jgp.inference.diagnostics import Findings
from jgp.model.runs import OPEN, Runs
from jgp.prediction import pointwise
from jgp.prediction.groups import Labels, groups_left_out
from jgp.prediction.mixture import Mixture
from jgp.prediction.pointwise import Prediction
from jgp.prediction.predictor import Predictor
from jgp.prediction.suspects import suspects_among
from jgp.runtime.checks import as_probability
from jgp.runtime.compiling import cold_jit
from jgp.runtime.errors import InputError
from jgp.runtime.precision import on_host

Vector = Float[np.ndarray, " m"]

MOST_JOINT = 500  # held-out runs in the joint diagnostics, whose time grows as the cube
SLIGHT = 0.01  # of the spread of y: an error that is no cause for concern
LEAST_JUDGED = 5  # Fewer held-out runs may all lie near the mean by chance.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Joint:
    """Held-out errors taken together, allowing for their correlation.

    Attributes:
        pivot_order: the held-out rows, each the least certain given those before it.
        pivoted_errors: their uncorrelated errors of variance 1. Large ones early point to a
            wrong variance, and large ones late to a wrong correlation.
        mahalanobis: the sum of their squares, whose expectation is their number.
        reference: the central interval in which the emulator expects that sum.
        p_value: the chance of a larger sum. Near 0 the emulator is too sure, and near 1 too shy.
    """

    pivot_order: Int[np.ndarray, " m"]
    pivoted_errors: Vector
    mahalanobis: float
    reference: tuple[float, float]
    p_value: float

    def __repr__(self) -> str:
        low, high = self.reference
        meaning = "of the size that the emulator expects"
        if not low <= self.mahalanobis <= high:
            size, fault = ("smaller", "cautious") if self.mahalanobis < low else ("larger", "sure")
            meaning = f"{size} than the emulator expects, so it is too {fault} in some way"
        return (
            f"Taken together, the errors are {meaning} (Mahalanobis distance "
            f"{self.mahalanobis:.4g} over {len(self.pivot_order)} runs, expected {low:.4g} to "
            f"{high:.4g}, p = {self.p_value:.3f})."
        )


@dataclasses.dataclass(frozen=True)
class BoxError:
    """What to expect over the whole box, where points are harder than a run that is left out.

    Attributes:
        rmse: the root mean square error at random points of the box.
        limitation: what the design cannot show, if hardly any run is like such a point.
        needed: about how many runs, scattered over the box, would then test the emulator.
        narrow: whether the emulator's intervals do not allow for that error.
    """

    rmse: float
    limitation: str
    needed: int
    narrow: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """Observed outputs beside their predictions, in the order of the runs.

    Attributes:
        low, high: the central interval of probability `level`.
        normal_scores: Φ⁻¹ of each run's predictive distribution function. They are standard
            normal if the emulator is right, however skewed its predictions.
        baseline: the RMSE of predicting by the mean of the runs that were fitted.
        joint: for held-out runs, the diagnostics that allow for correlation.
        findings: the figures behind `concerns`.
        rows: which runs these are. Failed ones are left out, and of more than about 5,000
            leave-one-out takes a sample.
        box: set if these runs are easier to predict than the rest of the box.
    """

    method: str
    level: float
    baseline: float
    observed: Vector
    mean: Vector
    std: Vector
    low: Vector
    high: Vector
    normal_scores: Vector
    log_prob: Vector
    joint: Joint | None = None
    findings: Findings | None = None
    rows: Int[np.ndarray, " m"] = None  # type: ignore[assignment]
    box: BoxError | None = None

    def __post_init__(self) -> None:
        if self.rows is None:
            object.__setattr__(self, "rows", np.arange(len(self.observed)))

    @property
    def errors(self) -> Vector:
        return self.observed - self.mean

    @property
    def standardised_errors(self) -> Vector:
        """Each error over its standard deviation. An exact prediction has 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._exact, 0.0, self.errors / self.std)

    @property
    def rmse(self) -> float:
        return _root_mean_square(self.errors)

    @property
    def normalised_rmse(self) -> float:
        """The RMSE over `baseline`: 0 is perfect, and 1 no better than a constant."""
        if self._exact.all():
            return 0.0
        return self.rmse / self.baseline if self.baseline else np.inf

    @property
    def covered(self) -> np.ndarray:
        """Whether each run lies in its interval."""
        return (self.low <= self.observed) & (self.observed <= self.high) | self._exact

    @property
    def coverage(self) -> float:
        return float(np.mean(self.covered))

    @property
    def suspect_runs(self) -> Int[np.ndarray, " k"]:
        """The rows, counting from 0, that disagree with the rest."""
        return np.array([row for row in self._findings.suspects if row >= 0], int)

    @property
    def concerns(self) -> tuple[str, ...]:
        """Each reason to doubt the emulator, in words, with its remedy."""
        return (*self._findings.advice(), *[self._box_concern] * bool(self._box_concern))

    @property
    def _box_concern(self) -> str:
        box = self.box
        if not box or not box.limitation or box.rmse < max(2 * self.rmse, SLIGHT * self.baseline):
            return ""
        return (
            f"{box.limitation} Over the box, expect an error of about {box.rmse:.2g}, and not "
            f"{self.rmse:.2g}. Add {box.needed} or more runs that are scattered over it."
        )

    @property
    def _findings(self) -> Findings:
        """Those of the fit's own check, or else those of these predictions alone."""
        if self.findings is not None:
            return self.findings
        far = suspects_among(np.abs(self.errors), np.abs(self.standardised_errors), self.baseline)
        count = len(self.observed)
        error = self.normalised_rmse if count >= LEAST_JUDGED else 0.0
        return Findings(error, self.level, self.covered.sum(), count, self.rows[far])

    @property
    def _exact(self) -> np.ndarray:
        return np.abs(self.errors) <= 1e-14 * np.max(np.abs(self.observed))

    def __repr__(self) -> str:
        line = (
            f"{self.method}: RMSE {self.rmse:.4g} (normalised {self.normalised_rmse:.3g}), "
            f"{100 * self.level:g}% intervals cover {self.covered.sum()} of {len(self.observed)} "
            f"runs ({self.coverage:.0%})"
        )
        return "\n".join([line, *[str(self.joint)] * bool(self.joint), *self.concerns])


def leave_one_out(
    predictor: Predictor, y: Float[Array, " n"], sites: Int[np.ndarray, " n"], level: float
) -> Validation:
    """Compare each run with its prediction from the others, as the fit's own check does.

    `sites` has each run's row in the predictor.
    """
    if (needed := max(int(predictor.runs.rank), 1) + 2) > _observations(predictor.runs):
        raise InputError(f"Leave-one-out needs at least {needed} distinct runs.")
    fitted = emulated_outputs(predictor.runs, y)
    rows = np.flatnonzero(np.isin(sites, predictor.checked_rows(len(y))) & np.isfinite(y))
    predicted = [(np.arange(len(rows)), predictor.leave_one_out(sites[rows]))]
    result = compare("leave-one-out", fitted, np.asarray(y)[rows], predicted, level, rows)
    findings = predictor.check(result.level).findings
    return dataclasses.replace(result, findings=jax.device_get(findings))


def leave_groups_out(
    mixture: Mixture, y: Float[Array, " n"], groups: Int[np.ndarray, " n"], level: float
) -> Validation:
    """Compare each distinct run that lies on no limit with its prediction from the other groups."""
    runs, labels = on_host(mixture.runs), groups_of_rows(mixture, groups)
    kept, numbers = np.flatnonzero(runs.measured & runs.judged), np.asarray(runs.numbers)
    kept = kept[np.argsort(numbers[kept])]
    others = 0 if runs.other_levels is None else runs.terms.size - 1  # their levels' means
    if len(kept) - np.bincount(labels[kept]).max() < max(int(runs.rank) - others, 1):
        raise InputError("Without the largest group, too few runs are left to predict it from.")
    latent, errors, variances = groups_left_out(mixture, [labels])[:, 0]
    if runs.repeats is not None:  # A row is then the mean of its site, and y is one run.
        noise = np.asarray(pointwise.both_left_out(mixture)[0][2])
        variances += noise * (1 - 1 / np.maximum(runs.repeats.sum(axis=1, keepdims=True), 1))
    prediction = pointwise.of_tables(mixture, (latent - errors)[kept], np.sqrt(variances[kept]))
    predicted = [(np.arange(len(kept)), prediction)]
    return compare(
        "leave-group-out", emulated_outputs(runs, y), runs.y[kept], predicted, level, numbers[kept]
    )


def emulated_outputs(runs: Runs, y: Float[Array, " n"]) -> Float[Array, " m"]:
    """Those of the level that is emulated."""
    return y if runs.other_levels is None else on_host(runs).y[on_host(runs).judged]


_observations = cold_jit(lambda runs: runs.observations)


def groups_of_rows(mixture: Mixture, groups: Int[np.ndarray, " n"]) -> Labels:
    """The runs' groups, for the rows of a mixture."""
    runs = on_host(mixture.runs)
    return np.where(runs.used, np.asarray(groups).take(runs.numbers, mode="clip"), -1)


def hold_out(
    predictor: Predictor,
    fitted: Float[Array, " n"],
    x: Float[Array, "m d"],
    y: Float[Array, " m"],
    level: float,
    key: PRNGKeyArray,
) -> Validation:
    """Compare new runs with their predictions, one by one and together."""
    if len(rows := np.flatnonzero(np.isfinite(y))) == 0:
        raise InputError("Every held-out run failed, so there is nothing to compare.")
    predicted = [(np.arange(len(rows)), predictor.predict(x[rows], include_nugget=True))]
    result = compare(
        "hold-out", emulated_outputs(predictor.runs, fitted), y[rows], predicted, level, rows
    )
    return _with_joint(result, predictor, x[rows], key)


def compare(
    method: str,
    fitted: ArrayLike,
    outputs: ArrayLike,
    predicted: Sequence[tuple[Int[np.ndarray, " rows"], Prediction]],
    level: float,
    numbers: Int[np.ndarray, " m"],
) -> Validation:
    """Compare outputs with predictions, each of which is for the given rows of them."""
    observed, level = np.asarray(outputs), float(as_probability(level, "level"))
    columns = np.empty((6, len(observed)))
    for rows, prediction in predicted:
        own, mean = observed[rows], prediction.mean
        std, low, high, middle, log_prob = prediction._beside(own, level)
        scores = np.where(
            (std > 0) | ~np.isclose(own, mean, 1e-14, 0),
            ndtri(np.clip(middle, 1e-15, 1 - 1e-15)),
            0.0,
        )
        columns[:, rows] = mean, std, low, high, scores, log_prob
    baseline = _root_mean_square(observed - np.mean(np.asarray(fitted), where=np.isfinite(fitted)))
    return dataclasses.replace(
        Validation(method, level, baseline, observed, *columns), rows=numbers
    )


def _with_joint(
    result: Validation, predictor: Predictor, x: Float[Array, "m d"], key: PRNGKeyArray
) -> Validation:
    """Add the pivoted errors and the Mahalanobis distance of held-out runs.

    For one draw of the parameters the distance has Bastos and O'Hagan's scaled F distribution.
    A mixture has no such law, so its reference is simulated. Where the predictive variance is
    zero or infinite there is no distance.
    """
    limits = OPEN if predictor.runs.limits is None else np.asarray(predictor.runs.limits)
    rows = np.flatnonzero(~np.isin(result.observed, limits))  # A run on a limit has no error.
    if len(rows) == 0:
        return result
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_JOINT)).round().astype(int)]
    moments = predictor.joint_errors(x[rows], result.observed[rows], key)
    errors, covariance = jax.device_get(moments)
    if not (np.isfinite(covariance).all() and covariance.any()):
        return result
    lower, pivots, rank, _ = lapack.dpstrf(covariance, lower=True)
    order = pivots[:rank] - 1
    pivoted = solve_triangular(lower[:rank, :rank], errors.T[order], lower=True)
    distance, *replicates = np.sum(pivoted**2, axis=0)
    low, high = np.quantile(replicates, [(1 - result.level) / 2, (1 + result.level) / 2])
    p_value = float(np.mean(np.array(replicates) >= distance))
    joint = Joint(rows[order], pivoted[:, 0], float(distance), (float(low), float(high)), p_value)
    return dataclasses.replace(result, joint=joint)


def _root_mean_square(values: Vector) -> float:
    return float(np.hypot.reduce(np.abs(values)) / np.sqrt(len(values)))
