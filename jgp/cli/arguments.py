"""The commands and their options."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

import jgp
from jgp.cli.streams import tell


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell(f"error: {message}. See '{self.prog} --help'.")
        self.exit(2)

    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace, list[str]]:
        words = sys.argv[1:] if args is None else list(args)
        if self.prog == "jgp" and words[:1] == ["explore"]:  # The program has options of its own.
            end = [*words, "--"].index("--")
            words, namespace = words[:end], argparse.Namespace(program=words[end + 1 :])
        options, rest = super().parse_known_args(words, namespace)
        if self.prog == "jgp fit" and not (options.output or options.results or rest):
            self.error("the following arguments are required: --output, or a table of OUTPUTS")
        return options, rest


def _checked(
    kind: type[float], valid: Callable[[float], bool], wanted: str
) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return convert


def _whole(least: int, most: int) -> Callable[[str], float]:
    return _checked(int, lambda value: least <= value <= most, f"from {least} to {most}")


def _columns(purpose: str) -> dict[str, object]:
    return {"action": "append", "metavar": "COLUMN[,...]", "help": purpose}


_FINITE = _checked(float, math.isfinite, "a number")
_POSITIVE = _checked(float, lambda value: 0 < value < math.inf, "a positive number")
_PROBABILITY = _checked(float, lambda value: 0 < value < 1, "between 0 and 1")
_LIMIT = {"action": "append", "metavar": "LIMIT"}

_ARGUMENTS: dict[str, dict] = {
    "table": {"metavar": "TABLE", "help": "a text table or an .xlsx file; - is standard input"},
    "results": {"metavar": "OUTPUTS", "help": "the outputs, if they are in a table of their own"},
    "emulator": {"metavar": "EMULATOR", "help": "a file that --save wrote"},
    "source": {
        "metavar": "RANGES|EMULATOR",
        "help": "a table with the columns name, low and high; or a saved emulator, for more runs",
    },
    "--runs": {"type": _whole(1, 10_000), "metavar": "N", "help": "how many"},
    "--cheap-runs": {
        "type": _whole(0, 10_000),
        "nargs": "+",
        "metavar": "N",
        "help": "for a first design, how many at each level of a fidelity before its last",
    },
    "--output": _columns("the outputs; a star stands for any text, as in 'flux_*'"),
    "--inputs": _columns("the inputs (default: those in --ranges, or the other numeric columns)"),
    "--ignore": _columns("columns that are not inputs"),
    "--groups": {
        "metavar": "COLUMN",
        "help": "labels of runs that are left out together in checks",
    },
    "--ranges": {"metavar": "TABLE", "help": "name, low, high and kind (default: the runs' span)"},
    "--preset": {"default": "auto", "help": "auto (the default), fast, or a paper's method"},
    "--save": {"metavar": "FILE", "help": "where to keep the result"},
    "--report": {"metavar": "FILE", "help": "where to draw the figures: .pdf, .png, .svg"},
    "--force": {"action": "store_true", "help": "replace a file of any kind"},
    "--skip-failed": {
        "action": "store_true",
        "help": "leave out runs whose output is missing, or a stand-in such as -9999",
    },
    "--allow-failed": {"action": "store_true", "help": "keep such runs, and learn where runs fail"},
    "--limits": {
        "action": "append",
        "metavar": "[NAME=]LOW,HIGH",
        "help": "what the outputs keep within, as in 0,1; leave a side blank if it is open",
    },
    "--joint": {"action": "store_true", "help": "fit the outputs together, as a curve or a field"},
    "--gradients": {
        "metavar": "PATTERN",
        "help": "the names of the columns of derivatives, as in 'd{output}/d{input}'",
    },
    "--noise": {
        "choices": ("yes", "no"),
        "help": "whether two runs at one point may differ (default: the fit decides)",
    },
    "--std": {
        "type": _POSITIVE,
        "help": "the noise of the measurements, where the table gives none",
    },
    "--unknown-noise": {"action": "store_true", "help": "learn a factor on the stated noise"},
    "--discrepancy": {
        "action": "store_true",
        "help": "allow for a simulator that is not quite right",
    },
    "--draws": {"action": "store_true", "help": "write the draws, and not their summary"},
    "--all-rows": {
        "action": "store_true",
        "help": "keep rows that look like summaries, stand-ins or runs that are known already",
    },
    "--folds": {"type": _whole(2, 10_000), "metavar": "K", "help": "refit to K random folds"},
    "--level": {
        "type": _PROBABILITY,
        "default": 0.95,
        "help": "the probability of the intervals (default: 0.95)",
    },
    "--key": {"type": _whole(0, 2**32 - 1), "default": 0, "help": "the random seed (default: 0)"},
    "file": {"metavar": "FILE", "help": "NAME.onnx, or NAME.py for Python that needs only NumPy"},
    "--allow-cpu": {"action": "store_true", "help": "go on with no accelerator, as a rehearsal"},
    "--criterion": {
        "choices": ["imspe", "entropy", "contour", "minimum", "maximum"],
        "default": "imspe",
        "help": "what further runs are for (default: imspe, the least error everywhere)",
    },
    "--threshold": {"type": _FINITE, "metavar": "VALUE", "help": "the output on the contour"},
    "--constraint": {
        "action": "append",
        "metavar": "NAME=LOW,HIGH",
        "help": "what an output must keep within; leave a side blank if it is open",
    },
    "--candidates": {"metavar": "TABLE", "help": "rows to choose the runs from"},
    "--above": {"type": _FINITE, **_LIMIT, "help": "give the probability of more than this"},
    "--below": {"type": _FINITE, **_LIMIT, "help": "give the probability of less than this"},
    "--quantile": {
        "type": _PROBABILITY,
        "action": "append",
        "metavar": "PROBABILITY",
        "help": "give this quantile (default: 0.05, 0.5 and 0.95)",
    },
    "--folder": {"metavar": "FOLDER", "help": "where the runs are made and kept"},
    "--template": {
        "action": "append",
        "metavar": "FILE",
        "help": "a file to copy into each run's folder, with a value for each {input}",
    },
    "--result": {
        "metavar": "FILE",
        "help": "where a run writes its outputs (default: prints them)",
    },
    "--timeout": {
        "type": _POSITIVE,
        "default": 86400.0,
        "metavar": "SECONDS",
        "help": "after which a run is stopped, and has failed (default: a day)",
    },
    "--workers": {"type": _whole(1, 1024), "default": 1, "metavar": "N", "help": "runs at once"},
    "--tolerance": {"type": _POSITIVE, "help": "stop early, once the answer is this accurate"},
    "--json": {"action": "store_true", "help": "write JSON"},
}
_READING: dict[str, dict] = {
    "--where": {
        "action": "append",
        "metavar": "NAME=VALUE",
        "help": "keep only these rows; NAME!=VALUE drops them",
    },
    "--names": {"metavar": "NAME[,...]", "help": "a name for each column, in place of a header"},
    "--encoding": {"help": "such as cp1251"},
    "--delimiter": {"help": "what separates the cells"},
    "--decimal": {"metavar": "point|comma", "help": "the decimal mark"},
    "--sheet": {"help": "the sheet of a workbook"},
}
_OF_RUNS = "--report --force --skip-failed --all-rows --level --key"
_OF_AIMS = "--criterion --threshold --constraint"
_OF_OPTIMA = "emulator --output --constraint --ranges --level --key"

# A command's purpose and its arguments. "!" makes an option required, and "?" a file optional.
_MARKS: dict[str, dict] = {"!": {"required": True}, "?": {"nargs": "?"}}
_COMMANDS = {
    "design": (
        "choose runs to make",
        f"source --runs! --cheap-runs --output {_OF_AIMS} --candidates --ranges --key",
    ),
    "explore": (
        "design, run a program and fit, in turn. Give the program last, after --, with an {input} "
        "where each value belongs. The first --output is the aim",
        f"source --runs! --folder! --output --template --result --timeout --workers {_OF_AIMS} "
        "--tolerance --limits --preset --save --report --force --level --key",
    ),
    "fit": (
        "fit an emulator to a table of runs",
        f"table results? --output --inputs --ignore --groups --ranges --limits --allow-failed "
        f"--preset --joint --noise --gradients --save {_OF_RUNS}",
    ),
    "update": (
        "add runs to an emulator",
        f"emulator table results? --allow-failed --gradients --save! {_OF_RUNS}",
    ),
    "predict": ("predict at the rows of a table", "emulator table --output --level"),
    "validate": (
        "check an emulator on held-out runs, or else on its own",
        f"emulator table? results? --output --folds {_OF_RUNS}",
    ),
    "sensitivity": ("find which inputs matter", "emulator --output --level --key"),
    "integrate": ("find the mean output over the ranges", "emulator --output --level"),
    "propagate": (
        "find an output's spread, and its probability of passing a limit. A TABLE is a sample of "
        "the inputs",
        "emulator table? --output --ranges --above --below --quantile --report --force "
        "--level --key",
    ),
    "minimum": ("find where an output is least", _OF_OPTIMA),
    "maximum": ("find where an output is greatest", _OF_OPTIMA),
    "calibrate": (
        "learn the inputs from a table of measurements",
        "emulator table --output --std --ranges --unknown-noise --discrepancy --draws --report "
        "--save --force --level --key",
    ),
    "export": (
        "write an emulator's mean as a function that runs without jgp",
        "emulator file --output --force",
    ),
    "check-device": ("compare a GPU with the CPU, in results and in time", "--allow-cpu"),
}


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jgp", description="Design, emulate and integrate a simulator's runs.")
    parser.add_argument("--version", action="version", version=f"jgp {jgp.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, arguments) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose.partition(". ")[0],
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            allow_abbrev=False,
        )
        for word in [*arguments.split(), "--json"]:
            marked = _MARKS.get(word[-1], {})
            command.add_argument(word.rstrip("!?"), **_ARGUMENTS[word.rstrip("!?")], **marked)
        if any(word in arguments for word in ("table", "source", "--ranges")):
            group = command.add_argument_group("reading tables")
            for flag, settings in _READING.items():
                group.add_argument(flag, **settings)
    return parser
