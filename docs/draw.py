"""Draw the manual's pictures again, by running its pages: `python docs/draw.py [PAGE...]`."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib

FOLDER = Path(__file__).resolve().parent

matplotlib.use("agg")
matplotlib.rcParams.update({"figure.figsize": (6.4, 3.6), "savefig.dpi": 90})
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
for page in sys.argv[1:] or [*sorted(FOLDER.glob("tutorials/*.md")), FOLDER / "fidelity.md"]:
    page = Path(page).resolve()
    text, variables = page.read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M):
            if language == "sh":
                subprocess.run(["sh", "-ec", block], check=True)
            else:
                exec(block, variables)
        for picture in Path().glob("*.png"):
            shutil.copy(picture, page.parent / "figures")
