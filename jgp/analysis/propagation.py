"""The distribution of an output when the inputs are uncertain (Oakley and O'Hagan, 2002).

Every drawn function is given the same sample of inputs. The scatter between the functions' answers
is the emulator's doubt, and each answer is then blurred by its own sampling error.
"""

import dataclasses
import functools
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jgp.analysis.estimate import Estimate
from jgp.analysis.subject import Drawn, Subject, Values, Vector
from jgp.analysis.tails import RARE, RAREST, Sample, plain_sample, tail_sample
from jgp.inputs.region import SCRAMBLES, Points, Region
from jgp.runtime.checks import as_number, as_probability
from jgp.runtime.errors import InputError
from jgp.runtime.precision import in_float64

Each: TypeAlias = Float[np.ndarray, " count"]
"""One number for each drawn function."""

FUNCTIONS, FEWEST = 256, 32
PLAIN, WEIGHTED = 8192, 16384  # points
MOST_VALUES = 2**25  # functions × points. A user's larger sample gets fewer functions.
REPEATS = 16  # draws of each function's sampling error
UNSETTLED = 1.5  # the ratio of the ends of a probability's interval


class _Outputs(NamedTuple):
    """Each function's values at a sample, and whether the run there would succeed."""

    sample: Sample
    values: Values
    succeeds: Bool[np.ndarray, "#count m"]


class _Answers(NamedTuple):
    """Each function's answer, and that answer with draws of its sampling error."""

    each: Each
    blurred: Float[np.ndarray, "repeats count"]

    def estimate(self, *concerns: str) -> Estimate:
        return Estimate(float(self.each.mean()), self.blurred.ravel(), concerns)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Propagation:
    """The distribution of an output under uncertain inputs, made by `emulator.propagate`.

    If runs can fail, it is that of the runs that succeed. Each answer is an `Estimate`, is worked
    out when it is first asked for, and is the same every time.
    """

    _subject: Subject
    _region: Region
    _given: Points | None
    _include_nugget: bool
    _seed: int
    _describe: Callable[[Points], str]

    @property
    def output_name(self) -> str:
        return self._subject.name

    @functools.cached_property
    def mean(self) -> Estimate:
        return self._averaged(self._plain.values).estimate()

    @functools.cached_property
    def std(self) -> Estimate:
        """The standard deviation of the output."""
        values = self._plain.values
        deviations = values - self._averaged(values).each[:, None]
        size = np.abs(deviations).max() or 1.0  # keeps the squares in range
        variances = self._averaged((deviations / size) ** 2)
        return _Answers(*(size * np.sqrt(own.clip(0)) for own in variances)).estimate()

    @functools.cached_property
    def failed_share(self) -> Estimate:
        """The probability that a run fails. It is 0 if none has."""
        if (failures := self._subject.failures) is None:
            return Estimate(0.0, np.zeros(1))
        own = dataclasses.replace(self, _subject=failures, _include_nugget=True)
        return own._exceeding(1, 0.0)[0].estimate()

    def probability(self, above: float | None = None, below: float | None = None) -> Estimate:
        """The probability that the output is above a limit, or below one, or between the two."""
        given = {1: (above, "above"), -1: (below, "below")}
        limits = {side: as_number(*own) for side, own in given.items() if own[0] is not None}
        if not limits or limits.get(1, -np.inf) >= limits.get(-1, np.inf):
            raise InputError(
                "Give above, or below, or both for the probability of lying between them. In that "
                "case above must be the lesser."
            )
        each = {side: self._exceeding(side, side * limit) for side, limit in limits.items()}
        side = min(each, key=lambda own: each[own][0].each.mean())
        answers, place = each[side]
        if len(each) == 2:
            beyond = self._exceeding(side, np.nextafter(side * limits[-side], -np.inf))[0]
            answers = _Answers(*((a - b).clip(0) for a, b in zip(answers, beyond, strict=True)))
        return answers.estimate(*self._about_probability(answers, limits[side], place))

    def quantile(self, probability: float) -> Estimate:
        """The value that the output stays below with this probability."""
        level = float(as_probability(as_number(probability, "probability"), "probability"))
        side, tail = (1, 1 - level) if level > 0.5 else (-1, level)
        if tail < 100 * RAREST:
            raise InputError(f"probability must be at least {100 * RAREST:g} from 0 and from 1.")
        found = self._tail(side, rarest=tail) if tail < RARE else self._plain
        values, weights = side * found.values, found.sample.weights * found.succeeds
        order = np.argsort(-values, axis=1)
        ordered = np.take_along_axis(values, order, 1)
        masses = np.take_along_axis(weights / self._success[:, None], order, 1).cumsum(axis=1)

        def at(tails: Float[np.ndarray, "repeats count"]) -> Float[np.ndarray, "repeats count"]:
            places = np.array([np.searchsorted(*own) for own in zip(masses, tails.T, strict=True)])
            return np.take_along_axis(ordered, places.clip(0, values.shape[1] - 1), 1).T

        each = at(np.full((1, len(values)), tail))[0]
        # Woodruff (1952): the error of the probability at the quantile is carried to the output.
        size = self._effective_size(found, values >= each[:, None], values)[1]
        tails = self._beta(np.full(len(values), tail), size)
        is_short = self._given is not None and tail * len(self._given) < 4
        blurred = np.where(is_short & (tails * size < 1), np.inf, at(tails))
        answers = _Answers(side * each, side * blurred)
        return answers.estimate(*self._about_quantile(answers, is_short))

    def summary(self, level: float = 0.95) -> str:
        """The mean, the standard deviation and three quantiles, with their intervals."""
        return self._text(self._usual(), level)

    def __repr__(self) -> str:
        return self.summary()

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _usual(self, levels: Sequence[float] | None = None) -> dict[str, Estimate]:
        answers = {"mean": self.mean, "standard deviation": self.std}
        for level in levels or (0.05, 0.5, 0.95):
            answers[f"quantile {level:.12g}"] = self.quantile(level)
        if self._subject.failures is not None:
            answers["share of runs that fail"] = self.failed_share
        return answers

    def _text(self, answers: Mapping[str, Estimate], level: float) -> str:
        width, among = max(map(len, answers)), self._subject.failures is not None
        title = f"Distribution of {self.output_name}" + ", in runs that succeed" * among
        lines = [f"{name:<{width}}  {one._figures(level)}" for name, one in answers.items()]
        concerns = dict.fromkeys(concern for one in answers.values() for concern in one.concerns)
        lines += [row for concern in concerns for row in textwrap.wrap(concern, 94)]
        return "\n  ".join([title, *lines])

    def _curves(self, side: int, limit: float | None, beyond: int) -> tuple[Vector, Values]:
        """Values of the output, and each function's probability of passing each on that side.

        They end at the limit, or else where only so many points lie `beyond`.
        """
        plain = self._plain
        typical = np.sort(np.median(side * plain.values, axis=0))
        ends = typical[[len(typical) // 100, -min(beyond, len(typical))]]
        tail, far = plain, ends[1]
        if limit is not None and side * limit > far:
            tail, far = self._tail(side, threshold=side * limit), side * limit
        marks = np.linspace(ends[0], far + (far - ends[0]) / 50, 80)
        chances = [
            ((side * own.values > mark) & own.succeeds) @ own.sample.weights / self._success
            for mark in marks
            for own in [plain if mark < typical[-1 - len(typical) // 32] else tail]
        ]
        return side * marks, np.transpose(chances)

    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @functools.cached_property
    @in_float64
    def _functions(self) -> tuple[Drawn, Drawn | None]:
        points = PLAIN if self._given is None else len(self._given)
        count = min(FUNCTIONS, max(FEWEST, 2 ** (MOST_VALUES // points).bit_length() // 2))
        draw, failures = self._subject.draw, self._subject.failures
        return draw(self._seed, count, False), failures and failures.draw(
            self._seed + 1, count, True
        )

    @in_float64
    def _at(self, sample: Sample) -> _Outputs:
        drawn, failing = self._functions
        values = drawn(sample.x, sample.noise if self._include_nugget else None)
        if failing is None:
            return _Outputs(sample, values, np.ones((1, len(sample.x)), bool))
        succeeds = failing(sample.x, self._random().normal(size=len(sample.x))) <= 0
        return _Outputs(sample, values, succeeds)

    @functools.cached_property
    def _plain(self) -> _Outputs:
        random = self._random()
        if self._given is None:
            return self._at(plain_sample(self._region, PLAIN, random))
        x = random.permutation(self._given)
        return self._at(Sample.even(x, random.normal(size=len(x))))

    @functools.cached_property
    def _success(self) -> Each:
        """The probability that a run succeeds."""
        shares = self._plain.succeeds.mean(axis=1) + np.zeros(len(self._plain.values))
        if not shares.all():
            raise InputError("Nearly every run would fail at these inputs, so no output is known.")
        return shares

    @in_float64
    def _tail(self, side: int, threshold: float = np.inf, rarest: float = RAREST) -> _Outputs:
        if self._given is not None:
            return self._plain
        drawn = self._subject.draw(self._seed + 2, FEWEST, True)

        def signed(x: Points, noise: Float[np.ndarray, " m"] | None = None) -> Values:
            return side * drawn(x, noise if self._include_nugget else None)

        return self._at(
            tail_sample(self._region, signed, WEIGHTED, self._random(), threshold, rarest)
        )

    def _averaged(self, values: Values) -> _Answers:
        sample, _, succeeds = self._plain
        each = np.sum(values * succeeds, axis=1) / len(sample.x) / self._success
        deviations = (values - each[:, None]) * succeeds / self._success[:, None]
        size = np.abs(deviations).max() or 1.0
        if self._given is None:
            error, count = sample.by_block(deviations / size).std(axis=1, ddof=1), SCRAMBLES
        else:
            error, count = np.std(deviations / size, axis=1, ddof=1), len(sample.x)
        noise = self._random().standard_t(count - 1, (REPEATS, len(each)))
        return _Answers(each, each + size * error / count**0.5 * noise)

    def _exceeding(self, side: int, threshold: float) -> tuple[_Answers, Points]:
        """The probability that side × output is above it, and where that is most in doubt."""
        found = self._plain
        rough = np.mean(side * found.values > threshold)
        if rough > 1 - RARE:
            answers, place = self._exceeding(-side, np.nextafter(-threshold, -np.inf))
            return _Answers(1 - answers.each, 1 - answers.blurred), place
        found = self._tail(side, threshold=threshold) if rough < RARE else found
        event = side * found.values > threshold
        each, size = self._effective_size(found, event, side * found.values)
        chance = event.mean(axis=0)
        doubt = found.sample.weights * chance * (1 - chance)
        return _Answers(each, self._beta(each, size)), _typical(found.sample.x, doubt)

    def _effective_size(
        self, found: _Outputs, event: Bool[np.ndarray, "count m"], heights: Values
    ) -> tuple[Each, Each]:
        """An event's probability, and the size of a random sample that would be as accurate."""
        blocks = found.sample.by_block(event & found.succeeds) / self._success[:, None]
        each = blocks.mean(axis=1).clip(0, 1)
        # One point more or less is the least that can be resolved.
        finest = found.sample.weights[heights.argmax(axis=1)] / self._success
        if self._given is not None:
            return each, 1 / finest
        variance = blocks.var(axis=1, ddof=1) / (SCRAMBLES - 3) + finest**2  # that of a t
        with np.errstate(all="ignore"):
            size = np.where(each * (1 - each) > 0, each * (1 - each) / variance, 1 / finest)
        return each, size.clip(1, 1 / RAREST)

    def _beta(self, each: Each, size: Each) -> Float[np.ndarray, "repeats count"]:
        """Draws from Jeffreys' posterior of a proportion, which reaches 0 if no point counted."""
        random, shape = self._random(), (REPEATS, len(each))
        draws = random.beta(each * size + 0.5, (1 - each) * size + 0.5, shape)
        return np.where((each == 0) & (random.random(shape) < 0.5), 0.0, draws)

    def _about_probability(self, answers: _Answers, limit: float, place: Points) -> Iterator[str]:
        is_likely = answers.each.mean() > 0.5
        each, blurred = (1 - own if is_likely else own for own in answers)
        (low, high), y = np.quantile(blurred, [0.025, 0.975]), self._subject.y
        least, most = np.quantile(each, [0.025, 0.975])
        remedy = f"Add runs that are aimed at the limit: criterion 'contour', threshold {limit:g}."
        if most > UNSETTLED * least and most > RAREST:
            where = f" The doubt is greatest near {self._describe(place)}." if len(place) else ""
            yield f"The runs do not settle this probability.{where} {remedy}"
        elif not np.nanmin(y) <= limit <= np.nanmax(y):
            yield f"No run has reached {limit:g}, so this is an extrapolation. {remedy}"
        if self._given is not None and high - low > max(2 * (most - least), high / 3):
            yield f"A sample of {len(self._given):,} points is too small to settle it."

    def _about_quantile(self, answers: _Answers, is_short: bool) -> Iterator[str]:
        value, y = answers.each.mean(), self._subject.y
        if is_short:
            yield "The sample has too few points to reach so far into the tail."
        elif not np.nanmin(y) <= value <= np.nanmax(y):
            yield (
                f"No run has reached {value:.4g}, so that quantile is an extrapolation. Add runs "
                f"that are aimed there: criterion 'contour', threshold {value:.4g}."
            )


def _typical(x: Points, weights: Float[np.ndarray, " m"]) -> Points:
    """The point of median weight among those that hold the weight, or none if there is none."""
    if not weights.any():
        return x[:0]
    order = np.argsort(-weights)
    return x[order[[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]]
