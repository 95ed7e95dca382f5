"""The data that the papers print."""

from collections.abc import Iterable
from importlib.resources import files

import numpy as np
from jaxtyping import Float

from jgp.runtime.errors import InputError

_FOLDER = files("jgp.problems") / "tables"

# name -> (table, output column)
_RUNS = {
    **{name: (name, "y") for name in ("methane", "twolayer", "circuit")},
    **{f"karuri-1D{i}": ("karuri_1d", f"y_1D{i}") for i in range(1, 7)},
    **{f"karuri-2D{i}": ("karuri_2d", f"y_2D{i}") for i in range(1, 4)},
}


def table(name: str) -> dict[str, Float[np.ndarray, "n"]]:
    """A printed table, column by column.

    - "twolayer", "circuit", "currin_figure3_design": Currin, Mitchell, Morris and Ylvisaker
      (1991), Tables 2 and 4 and Figure 3.
    - "methane", "morris_maximin10": Wang and Wu, Bayesian Cubic Spline in Computer Experiments,
      Tables 5.5 and 4.3. The design is that of Morris, Mitchell and Ylvisaker (1993).
    - "karuri_1d", "karuri_2d": Karuri (2005), Tables 1.1 and 1.2.
    """
    _require_known(name, sorted(file.name.removesuffix(".csv") for file in _FOLDER.iterdir()))
    header, *lines = (_FOLDER / f"{name}.csv").read_text(encoding="utf-8").splitlines()
    return dict(zip(header.split(","), np.loadtxt(lines, delimiter=",").T, strict=True))


def runs(name: str) -> tuple[Float[np.ndarray, "n d"], Float[np.ndarray, "n"]]:
    """The sites, in the unit cube, and the outputs of a printed experiment. `table` has sources.

    The names are "methane", "twolayer", "circuit", "karuri-1D1" to "karuri-1D6" and "karuri-2D1"
    to "karuri-2D3". The last three have the exact Halton sites, since the printed four decimals
    are too few for so smooth an output.
    """
    _require_known(name, _RUNS)
    source, output = _RUNS[name]
    columns = table(source)
    y = columns[output]
    if source == "karuri_2d":
        from scipy.stats import qmc  # Slow to import.

        return qmc.Halton(2, scramble=False).fast_forward(1).random(len(y)), y
    return np.column_stack([column for key, column in columns.items() if key[0] in "xt"]), y


def _require_known(name: str, known: Iterable[str]) -> None:
    if name not in known:
        raise InputError(f"name must be one of {', '.join(known)}, not {name!r}.")
