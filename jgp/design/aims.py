"""What further runs are for, checked, and the runs that serve an aim."""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Bool

from jgp.analysis.subject import Constraints, as_limits
from jgp.design.acquisition import Aim, improving, settling
from jgp.emulator.emulator import Emulator
from jgp.emulator.outputs import SeveralOutputs
from jgp.emulator.questions import searched
from jgp.inputs.region import Points, Region
from jgp.runtime.checks import as_number
from jgp.runtime.errors import InputError

AIMS = "contour", "minimum", "maximum"
AIMED_SEPARATION = 1e-4  # on the unit cube


@dataclasses.dataclass(frozen=True)
class Goal:
    """The arguments of `augment` that go by these names."""

    criterion: str
    threshold: float | None
    output: str | int | None
    constraints: Constraints | None

    def __post_init__(self) -> None:
        if self.criterion not in ("imspe", "entropy", *AIMS):
            raise InputError(
                "criterion must be 'imspe' or 'entropy', or else 'contour', 'minimum' or "
                f"'maximum', not {self.criterion!r}."
            )
        if (self.threshold is None) == (self.criterion == "contour"):
            raise InputError("The criterion 'contour' needs a threshold, and no other takes one.")
        if self.threshold is not None:
            object.__setattr__(self, "threshold", as_number(self.threshold, "threshold"))
        if not self.is_aimed and (self.output is not None or self.constraints):
            raise InputError(
                "output and constraints go with the criterion 'contour', 'minimum' or 'maximum'."
            )

    @property
    def is_aimed(self) -> bool:
        return self.criterion in AIMS


def aimed(
    emulator: Emulator | SeveralOutputs,
    goal: Goal,
    region: Region,
    count: int,
    candidates: Points | None,
    gap: float,
    random: np.random.Generator,
    greedy: bool = False,
) -> tuple[Points, float]:
    """Up to `count` runs, and for an optimum the improvement that is expected of the first."""
    from scipy.spatial import KDTree  # Slow to import.

    first = emulator if isinstance(emulator, Emulator) else emulator._first
    subject, limits = emulator._subject(goal.output), as_limits(goal.constraints, emulator._subject)
    to_unit = first._inputs.domain.to_unit
    old = KDTree(to_unit(subject.x))

    def is_clear(x: Points, chosen: Points) -> Bool[np.ndarray, " m"]:
        unit = to_unit(x)
        return np.minimum(old.query(unit)[0], KDTree(to_unit(chosen)).query(unit)[0]) >= gap

    if goal.threshold is None or first.model.kernel.reach() < np.inf:
        region = region._evened()
    aim = Aim(subject, limits, searched(first, region), candidates, is_clear, random)
    if goal.threshold is not None:
        return np.vstack(
            [subject.x[:0], *itertools.islice(settling(aim, goal.threshold), count)]
        ), np.nan
    side = 1 if goal.criterion == "maximum" else -1
    picks = list(itertools.islice(improving(aim, side, greedy), count))
    return np.vstack([subject.x[:0], *(point for point, _ in picks)]), picks[0][1] if picks else 0.0
