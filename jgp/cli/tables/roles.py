"""Recognising the columns that are not inputs."""

import re

import numpy as np
from jaxtyping import Float

from jgp.runtime.cells import is_missing, is_number

_RUN = r"(run|case|sample|sim|simulation|exp|experiment|trial|job|row|obs|point|site|std)"
_NUMBER = r"(id|index|idx|no|nr|num|number|order|#)"
_RUN_NAME = re.compile(rf"{_RUN}?[\W_]*{_NUMBER}?\.?", re.IGNORECASE)
# These also name quantities, so they mark a run number only if no value repeats.
_MAYBE_RUN = (
    r"(design|dp|eval|evaluation|iter|iteration|member|reali[sz]ation|task|candidate|variant"
    r"|scenario|config|model|test|record|serial|name|label)"
)
_ID_NAME = re.compile(
    rf"(?i:(.*[\W_])?(id|idx|uid|seed)|(.*[\W_])?{_RUN}[\W_]*{_NUMBER}|{_MAYBE_RUN}[\W_]*{_NUMBER}?)"
    r"|.*[a-z](I[dD])"
)
_UNNAMED = re.compile(r"unnamed:? \d+|\.\.\.\d+", re.IGNORECASE)
_WHOLE = re.compile(r"\d{1,15}([.,]0*)?")
# Numbers in a form that jgp does not read, such as 12 kg, $12, (12), <0.1 and 1/2.
_QUANTITY = re.compile(r"[-+−<>~(\[$€£\s]*[\d.,]*\d([eE][-+]?\d+|/\d+)?(\s*[^\d\s]{1,8}\d?)?")
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}|\d{4}\.\d\d?\.\d\d?")
# Spreadsheets and clocks also write dates as plain numbers.
_DATE_NAME = re.compile(r"(.*[ _])?(date|datetime|timestamp)", re.IGNORECASE)


def reason_to_leave_out(name: str, columns: dict[str, list[str]]) -> str | None:
    """Why one of these columns is no input, if it is not. A bad cell is never the reason."""
    cells = columns[name]
    present = [cell for cell in cells if not is_missing(cell)]
    if not present:
        return "it has no values"
    if not any(is_number(cell) or _QUANTITY.fullmatch(cell) for cell in present):
        is_category = 2 <= len(set(present)) <= 0.75 * len(present)
        return "it holds text" + ". To use it as a category, name it in --inputs" * is_category
    remedy = "If it is one, give --inputs"
    if _DATE_NAME.fullmatch(name) or all(map(_DATE.fullmatch, present)):
        return f"it holds dates. {remedy}"
    if _UNNAMED.fullmatch(name):
        return f"it has no name. {remedy}"
    numbers = _whole_numbers(cells)
    if _RUN_NAME.fullmatch(name.strip("%[]")):
        is_label = not any(map(is_number, present))
        if is_label or _whole_numbers(list(filter(is_number, present))) is not None:
            return f"it numbers the runs. {remedy}"
    elif numbers is not None and _are_distinct(numbers) and _names_an_id(name, list(columns)):
        return f"it numbers the runs. {remedy}"
    elif numbers is not None and _counts_up(numbers):
        # The columns of a Latin hypercube of ranks share their levels, and one may be sorted.
        others = (_whole_numbers(column) for key, column in columns.items() if key != name)
        if not any(other is not None and _is_shuffle(other, numbers) for other in others):
            return f"it counts up like a run number. {remedy}"
    return None


def reason_to_doubt(name: str, values: Float[np.ndarray, " rows"], is_first: bool) -> str | None:
    """Why a column that is taken as an input might yet number the runs."""
    if len(values) < 3 or (values % 1).any():
        return None
    like_ids = len(values) > 4 and (is_first or (np.diff(values) > 0).all())
    if _counts_up(np.sort(values)) or (like_ids and _are_distinct(values)):
        return "it could be a run number"
    return "its name suggests a label" if _ID_NAME.fullmatch(name) else None


def _names_an_id(name: str, names: list[str]) -> bool:
    # R calls its row names X when it reads them back, but X beside Y is a coordinate.
    from_r = re.fullmatch(r"X(\.\d)?", name) and name in names[:2] and "Y" not in names
    return bool(_ID_NAME.fullmatch(name.strip("%[].")) or (from_r and len(names) > 1))


def _are_distinct(numbers: Float[np.ndarray, " rows"]) -> bool:
    return len(np.unique(numbers)) == len(numbers)


def _whole_numbers(cells: list[str]) -> Float[np.ndarray, " rows"] | None:
    if not all(map(_WHOLE.fullmatch, cells)):
        return None
    return np.array([float(cell.replace(",", ".")) for cell in cells])


def _counts_up(numbers: Float[np.ndarray, " rows"]) -> bool:
    """Whether most steps are 1 and none goes back: some runs may have been removed."""
    steps = np.diff(numbers)
    return len(steps) > 1 and bool((steps > 0).all() and np.mean(steps == 1) > 0.5)


def _is_shuffle(other: Float[np.ndarray, " rows"], numbers: Float[np.ndarray, " rows"]) -> bool:
    return np.array_equal(np.sort(other), numbers) and not np.array_equal(other, numbers)
