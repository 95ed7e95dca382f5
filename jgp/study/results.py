"""The rows of a study, and the comparisons that papers print."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from jgp.runtime.errors import InputError
from jgp.study.table import Row, Table


class Results(Table):
    """One row for each source, method and repeat. Summaries count the rows they leave out."""

    @property
    def failures(self) -> "Results":
        """The replicates that gave no result, each with its `cause`."""
        return self.where(status="failed")

    def by_repeat(self, metric: str) -> dict[str, dict[str, dict[int, float]]]:
        """The values of a metric by source, method and repeat. Those that are NaN are left out."""
        if self[metric].dtype.kind not in "fiub":
            raise InputError(f"The column {metric!r} holds no numbers.")

        def known(rows: Results) -> dict[int, float]:
            pairs = zip(rows["repeat"].tolist(), rows[metric].astype(float).tolist(), strict=True)
            return {repeat: value for repeat, value in pairs if not math.isnan(value)}

        return {
            source: {method: known(rows) for method, rows in group.groups("method").items()}
            for source, group in self.groups("source").items()
        }

    def summary(self, *metrics: str) -> Table:
        """For each source and method, the mean of each metric and its standard error.

        `count` is the number of replicates that did not fail, and `failed` that of the others.
        """
        usual = ("normalised_rmse", "absolute_error", "coverage", "seconds")
        metrics = metrics or tuple(name for name in usual if name in self.columns)
        values, rows = {metric: self.by_repeat(metric) for metric in metrics}, []
        for source, group in self.groups("source").items():
            for method, cell in group.groups("method").items():
                failed = len(cell.failures)
                row: Row = {"source": source, "method": method}
                row |= {"count": len(cell) - failed, "failed": failed}
                for metric in metrics:
                    known = np.array(list(values[metric][source][method].values()))
                    row[metric], row[f"{metric}_se"] = _mean_and_error(known)
                rows.append(row)
        return Table(rows)

    def differences(self, metric: str) -> Table:
        """The mean of `method` less `other`, over the repeats that both have, for every pair.

        `share_lower` is the share of those repeats in which `method` has the lower value.
        """
        rows = []
        for source, methods in self.by_repeat(metric).items():
            for method, other in itertools.permutations(methods, 2):
                first, second = methods[method], methods[other]
                gaps = np.array([first[at] - second[at] for at in first if at in second])
                row = {"source": source, "method": method, "other": other, "count": len(gaps)}
                row["difference"], row["difference_se"] = _mean_and_error(gaps)
                rows.append(row | {"share_lower": _mean_and_error(gaps < 0)[0]})
        return Table(rows)

    def mean_table(self, metric: str, digits: int = 3) -> Table:
        """Text with a row for each source and a column for each method: mean (standard error)."""

        def cell(values: dict[int, float]) -> str:
            mean, error = _mean_and_error(np.array(list(values.values())))
            text = f"{mean:.{digits}g}" if values else ""
            return text if math.isnan(error) else f"{text} ({error:.2g})"

        return Table(
            {"source": source}
            | {method: cell(cells.get(method, {})) for method in self.groups("method")}
            for source, cells in self.by_repeat(metric).items()
        )

    def paired_table(self, metric: str, decimals: int = 4) -> Table:
        """Text in the form of Chen et al.'s Tables 1 and 2.

        The diagonal holds means. The rest is the row's method less the column's, with the
        standard error of the paired difference in parentheses.
        """
        cells = {
            (row["source"], row["method"], row["other"]): (
                f"{row['difference']:.{decimals}f} ({row['difference_se']:.{decimals}f})"
            )
            for row in self.differences(metric)
        }
        means, methods = self.summary(metric), self.groups("method")
        return Table(
            {"source": row["source"], "method": row["method"]}
            | {other: cells.get((row["source"], row["method"], other), "") for other in methods}
            | {row["method"]: f"{row[metric]:.{decimals}f}"}
            for row in means
        )


def _mean_and_error(values: Float[np.ndarray, " count"]) -> tuple[float, float]:
    count = len(values)
    with np.errstate(invalid="ignore", over="ignore"):  # a log score may be infinite
        mean = float(np.mean(values)) if count else math.nan
        return mean, float(np.std(values, ddof=1) / count**0.5) if count > 1 else math.nan
