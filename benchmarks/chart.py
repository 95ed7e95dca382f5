"""Every method's accuracy and coverage against its time, from the rows of `scorecard.py`."""

from pathlib import Path

import pandas as pd

LABELS = {
    "auto": "jgp",
    "fast": 'jgp, "fast"',
    "sklearn": "scikit-learn, one start",
    "sklearn-gauss": "scikit-learn, Gaussian",
    "sklearn-matern52": "scikit-learn, Matérn",
    "sklearn-noisy-matern52": "scikit-learn, Matérn and noise",
    "gpmp-reml-matern72": "gpmp, REML",
    "gpmp-remap-matern52": "gpmp, with a prior",
    "libkriging-lmp-matern52": "libKriging",
    "egobox-matern52": "egobox",
    "smt-gauss": "SMT",
}
MARKERS = "osp>v^<DdPX*"


def standings(rows: pd.DataFrame) -> pd.DataFrame:
    """Over the problems: each method's error over the least of any method, and its seconds."""
    medians = rows.groupby(["method", "case"], sort=False).median(numeric_only=True)
    ratios = medians["error"] / medians["error"].groupby("case").transform("min")
    each = rows.groupby("method", sort=False)
    return pd.DataFrame(
        {
            "seconds": medians["seconds"].groupby("method").median(),
            "error": ratios.groupby("method").median(),
            "worst": ratios.groupby("method").max(),
            "coverage": each["coverage"].mean(),
            "least": medians["coverage"].groupby("method").min(),
            "failed": each["error"].size() - each["error"].count(),
        }
    ).reindex([method for method in LABELS if method in each.groups])


def draw(table: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((9.6, 3.9), layout="constrained")
    errors, coverages = figure.subplots(1, 2)
    for (method, row), marker in zip(table.iterrows(), MARKERS, strict=False):
        colour = "C3" if LABELS[method].startswith("jgp") else "0.35"
        for axes, usual, worst in (errors, "error", "worst"), (coverages, "coverage", "least"):
            axes.vlines(row["seconds"], row[usual], row[worst], colour, linewidth=0.8, alpha=0.6)
            axes.plot(row["seconds"], row[usual], marker, color=colour, label=LABELS[method])
    coverages.axhline(0.95, color="0.6", linestyle=":")
    errors.set(yscale="log", title="Error, as a multiple of the least")
    errors.set_yticks([1, 1.5, 2, 3, 5, 10])
    errors.minorticks_off()
    coverages.set(title="Coverage of 95% intervals", ylim=(None, 1))
    for axes in errors, coverages:
        axes.set(xscale="log", xlabel="Seconds to fit, once compiled")
        axes.xaxis.set_major_formatter("{x:g}")
    errors.yaxis.set_major_formatter("{x:g}")
    figure.legend(*errors.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)
