"""The file of figures that --report asks for."""

import importlib.util
import io
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jgp.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jgp.analysis.joint import JointValidation
    from jgp.analysis.propagation import Propagation
    from jgp.analysis.validation import Validation
    from jgp.calibration.result import Calibration
    from jgp.emulator.emulator import Emulator
    from jgp.emulator.joint import JointEmulator
    from jgp.emulator.verdict import Terms

    Checked = tuple[Emulator | JointEmulator, Validation | JointValidation | None]

_CREATOR = "jgp report"
# Where Matplotlib records it in each format. A document that holds a report begins otherwise.
_MARKED = re.compile(
    (
        rf"%PDF-1\.\d\n%\xac\xdc \xab\xba\n.*/Creator \({_CREATOR}\)"
        rf"|\x89PNG.{{,300}}tEXtCreator\0{_CREATOR}"
        rf"|<\?xml.{{,300}}<svg [^>]*>\s*<metadata>.{{,800}}<cc:Agent>\s*<dc:title>{_CREATOR}<"
    ).encode(),
    re.DOTALL,
)


def check_report(path: str | None) -> None:
    if path is None:
        return
    if Path(path).suffix.lower() not in (".pdf", ".png", ".svg"):
        raise InputError(f"--report must end in .pdf, .png or .svg, not {path!r}.")
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("--report needs Matplotlib: pip install 'jgp[plot]'.")


def is_report(path: str) -> bool:
    """Whether jgp wrote this file. Those of jgp 0.1.0 cannot be told from a user's figures."""
    with open(path, "rb") as file:
        return bool(_MARKED.match(file.read(2**27)))


def write_report(options: Namespace, checked: "Sequence[Checked]", terms: "Terms") -> None:
    """A page for each emulator and its validation. In an image they lie one below another."""
    from matplotlib.backends.backend_pdf import PdfPages
    from matplotlib.figure import Figure

    from jgp.plot.pages import PAGE, draw_report
    from jgp.runtime.files import write_whole

    def draw(figure: "Figure", checked: "Checked") -> "Figure":
        (emulator, validation), sensitivity = checked, None
        if not cast("Emulator", getattr(emulator, "_first", emulator)).options.conditions:
            sensitivity = emulator.sensitivity(level=options.level, key=options.key)
        return draw_report(emulator, validation, sensitivity, figure, terms)

    content, kind = io.BytesIO(), Path(options.report).suffix.lower()[1:]
    if kind == "pdf":
        with PdfPages(content, metadata={"Creator": _CREATOR}) as pages:
            for pair in checked:
                pages.savefig(draw(Figure(PAGE, layout="constrained"), pair))
    else:
        figure = Figure((PAGE[0], PAGE[1] * len(checked)), layout="constrained")
        parts = figure.subfigures(len(checked), squeeze=False)[:, 0]
        for part, pair in zip(parts, checked, strict=True):
            draw(part, pair)
        dots = min(130, 5000 // len(checked))
        figure.savefig(content, format=kind, dpi=dots, metadata={"Creator": _CREATOR})
    write_whole(options.report, content.getvalue())


def write_pairs(path: str, calibration: "Calibration") -> None:
    from matplotlib.figure import Figure

    from jgp.plot import pairs

    side = min(1 + 1.7 * len(calibration.draws), 16)
    _write_figure(path, pairs(calibration, figure=Figure((side, side), layout="constrained")))


def write_exceedance(options: Namespace, result: "Propagation") -> None:
    """A panel for each limit."""
    from matplotlib.figure import Figure

    from jgp.plot import exceedance

    limits = [{word: one} for word in ("above", "below") for one in getattr(options, word) or ()]
    figure = Figure((6, 4 * len(limits or [{}])), layout="constrained")
    for index, limit in enumerate(limits := limits or [{}]):
        ax = figure.add_subplot(len(limits), 1, index + 1)
        exceedance(result, level=options.level, ax=ax, **limit)
    _write_figure(options.report, figure)


def _write_figure(path: str, figure: "Figure") -> None:
    from jgp.runtime.files import write_whole

    content = io.BytesIO()
    figure.savefig(content, format=Path(path).suffix.lower()[1:], metadata={"Creator": _CREATOR})
    write_whole(path, content.getvalue())
