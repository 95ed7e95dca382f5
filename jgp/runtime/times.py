"""Dates and durations, which jgp counts in the unit of the first ones that it was given."""

import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Shaped

from jgp.runtime.errors import InputError, warn

_ZONED = " UTC"
_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


class Times(NamedTuple):
    """NumPy's dates or durations. If they had time zones, they are now in UTC."""

    values: Shaped[np.ndarray, "..."]
    is_zoned: bool

    @property
    def unit(self) -> str:
        """Such as "timedelta64[s]" or "datetime64[ns] UTC"."""
        return self.values.dtype.name + _ZONED * self.is_zoned

    def counted(self, name: str, unit: str | None = None) -> Float[np.ndarray, "..."]:
        """As numbers of this unit, with NaN for a missing time. Without one, of their own."""
        if unit is None:
            unit, is_date = self.unit, self.values.dtype.kind == "M"
            warn(
                f"{name} holds times, which are taken as bare numbers in the unit of {unit}. To "
                f"choose the unit, give numbers: {'(t - start)' if is_date else 't'} / "
                "np.timedelta64(1, 'h') is in hours."
            )
        times, wanted = self.values, np.dtype(unit.removesuffix(_ZONED))
        known = ~np.isnat(times)
        try:
            finer = np.result_type(times.dtype, wanted)
            exact = times.astype(finer)
            is_whole = np.all(exact.astype(times.dtype)[known] == times[known])  # It may overflow.
        except (OverflowError, TypeError):  # A month has no fixed length.
            is_whole = np.False_
        if times.dtype.kind != wanted.kind or not is_whole:
            raise InputError(
                f"{name} holds times of type {self.unit}, which cannot be counted in {unit}, as "
                "this column is elsewhere. Give times of that type."
            )
        if self.is_zoned != unit.endswith(_ZONED):
            warn(
                f"{name} holds times {'with' if self.is_zoned else 'without'} a time zone, unlike "
                "this column elsewhere. Those without one are taken as UTC."
            )
        whole = exact.astype(wanted)
        tick = np.timedelta64(1, np.datetime_data(wanted))  # type: ignore[arg-type]
        start, end = whole.astype(finer), (whole + tick).astype(finer)
        return np.asarray(whole.astype(float) + (exact - start) / (end - start))


def as_times(values: ArrayLike | object) -> Times | None:
    """NumPy's, pandas' or Python's dates or durations, if the values are all one or the other."""
    if getattr(getattr(values, "dtype", None), "kind", "O") not in "mMO":
        return None
    try:
        cells = np.asarray(values)
    except (TypeError, ValueError):  # Whatever reads them as numbers says what is wrong.
        return None
    if cells.dtype.kind in "mM":
        return Times(cells, False)
    if (
        cells.dtype != object
        or not cells.size
        or not all(isinstance(cell, _TIMES) for cell in cells.flat)
    ):
        return None
    each = [_as_numpy(cell) for cell in cells.flat]
    if len({one.dtype.kind for one in each}) > 1:
        return None
    is_zoned = any(getattr(cell, "tzinfo", None) for cell in cells.flat)
    return Times(np.array(each).reshape(cells.shape), is_zoned)


def _as_numpy(cell: object) -> np.datetime64 | np.timedelta64:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell
    if hasattr(cell, "to_numpy"):  # pandas keeps its own unit.
        return cell.to_numpy()
    if isinstance(cell, datetime.datetime) and cell.tzinfo:
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(cell) if isinstance(cell, datetime.date) else np.timedelta64(cell)  # type: ignore[call-overload]
