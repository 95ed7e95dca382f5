from pathlib import Path

import pytest

from jgp.cli.arguments import build_parser
from jgp.cli.runs import runs_to_fit


@pytest.fixture
def load(tmp_path, monkeypatch, capsys):
    """What `jgp fit` would fit to a text and any other files, and what it says first."""
    monkeypatch.chdir(tmp_path)

    def load(text, *options, **files):
        for name, content in {"runs": text, **files}.items():
            Path(name).write_text(content, "utf-8")
        runs, bounds, _ = runs_to_fit(build_parser().parse_args(["fit", "runs", *options]))
        return runs, bounds, capsys.readouterr().err

    return load
