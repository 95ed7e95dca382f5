"""Every Python block of the manual runs, a page at a time, in an empty folder."""

import re
import sys
import types
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(have not mixed|diverged):jgp.JgpWarning")
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), vars(module))
    pyplot.close("all")
    if page.name != "README.md":  # as `docs/draw.py` keeps them
        shown = set(re.findall(r"figures/(.*?)\)", page.read_text("utf-8")))
        assert {path.name for path in tmp_path.glob("*.png")} == shown


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
