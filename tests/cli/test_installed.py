"""The manual's commands, run from a wheel that is installed outside the checkout."""

import csv
import importlib.util
import os
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np
import pytest

import jgp

ROOT = Path(__file__).parents[2]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(folder):
    """An environment with the wheel in it, which borrows this one's other packages."""
    pip = sys.executable, "-m", "pip", "--disable-pip-version-check"
    offline = ["--no-build-isolation"] if importlib.util.find_spec("hatchling") else []
    call(*pip, "wheel", "--no-deps", *offline, "--wheel-dir", folder, ROOT)
    venv.create(folder / "env", symlinks=True)
    python, (wheel,) = folder / "env/bin/python", folder.glob("jgp-*.whl")
    call(*pip, "--python", python, "install", "--no-deps", "--no-index", wheel)
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return python.parent


@pytest.mark.skipif(os.name != "posix" or not shutil.which("sh"), reason="It needs a POSIX shell.")
@pytest.mark.slow
def test_the_commands_from_the_wheel(tmp_path):
    programs, work = install(tmp_path), tmp_path / "work"
    work.mkdir()
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    del variables["JAX_COMPILATION_CACHE_DIR"]
    variables |= {"PATH": f"{programs}:{os.environ['PATH']}", "XDG_CACHE_HOME": str(tmp_path)}
    settings = {"cwd": work, "env": variables}
    assert str(programs.parent) in call("python", "-c", "import jgp; print(jgp)", **settings)

    blocks = re.findall(
        r"```sh\n(.*?)```", (ROOT / "docs/command-line.md").read_text("utf-8"), re.S
    )
    printed = call("sh", "-ec", "".join(blocks), **settings)

    assert re.findall(r"cover \d+ of (\d+) runs", printed) == ["30", "36"]
    assert (work / "beam.png").read_bytes().startswith(b"\x89PNG")
    assert any((tmp_path / "jgp" / "programs").iterdir())
    header, *rows = csv.reader((work / "predictions.csv").read_text().splitlines())
    assert header[:4] == ["length", "load", "heat", "sag_mean"]
    values = np.array(rows, float)
    length, weight, heat, mean = values.T[:4]
    np.testing.assert_allclose(mean, weight * length**3 / (2 - np.tanh(heat / 100 - 3)), rtol=0.01)
    loaded = jgp.load(work / "beam.jgp")
    np.testing.assert_array_equal(loaded.predict(values[:, :3]).mean, mean)

    # The same key gives the same fit in this process.
    x, y = loaded.x, loaded.y
    here = jgp.fit(x[:30], y[:30], bounds=loaded.bounds).update(x[30:], y[30:])
    np.testing.assert_array_equal(here.sampled.positions, loaded.sampled.positions)
