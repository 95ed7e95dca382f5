"""The questions that several outputs answer alike, whether they were fitted apart or jointly."""

from jgp.analysis.optimum import Optimum
from jgp.analysis.propagation import Propagation
from jgp.analysis.subject import Constraints, Subject
from jgp.emulator import questions
from jgp.emulator.emulator import Emulator
from jgp.inputs.distributions import Laws
from jgp.inputs.region import Ranges, Region
from jgp.runtime.checks import KeyLike
from jgp.runtime.errors import InputError
from jgp.runtime.names import Tabular
from jgp.runtime.precision import in_float64


class SeveralOutputs:
    """A base class that needs `output_names`, `_first` and `_subject_of`."""

    @property
    def output_names(self) -> tuple[str, ...]:
        raise NotImplementedError

    @in_float64
    def propagate(
        self,
        bounds: Ranges | Region | None = None,
        *,
        distribution: Laws | None = None,
        sample: Tabular | None = None,
        include_nugget: bool = True,
        key: KeyLike = 0,
    ) -> dict[str, Propagation]:
        """Each output's distribution, with the arguments of `Emulator.propagate`."""
        made = questions.propagator(self._first, bounds, distribution, sample, include_nugget, key)
        return {name: made(self._subject(name)) for name in self.output_names}

    @in_float64
    def minimum(
        self,
        bounds: Ranges | Region | None = None,
        *,
        output: str | int | None = None,
        constraints: Constraints | None = None,
        key: KeyLike = 0,
    ) -> Optimum:
        """The legal point at which one `output` has its least predicted mean.

        `constraints` give outputs a (low, high), with None for an open side. The point keeps each
        limit with a probability of 0.95.
        """
        return questions.optimum(self._first, self._subject, output, -1, constraints, bounds, key)

    @in_float64
    def maximum(
        self,
        bounds: Ranges | Region | None = None,
        *,
        output: str | int | None = None,
        constraints: Constraints | None = None,
        key: KeyLike = 0,
    ) -> Optimum:
        """As `minimum`, for the greatest."""
        return questions.optimum(self._first, self._subject, output, 1, constraints, bounds, key)

    @property
    def _first(self) -> Emulator:
        raise NotImplementedError

    def _subject_of(self, output: str | int) -> Subject:
        raise NotImplementedError

    def _subject(self, output: str | int | None = None) -> Subject:
        if output is None and len(names := self.output_names) > 1:
            raise InputError(
                f"There are {len(names):,} outputs. Say which is the aim, as in "
                f"output={names[0]!r}."
            )
        return self._subject_of(output or 0)
