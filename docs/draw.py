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
from matplotlib import pyplot

FOLDER = Path(__file__).resolve().parent

matplotlib.use("agg")
matplotlib.rcParams.update({"figure.figsize": (6.4, 3.6), "savefig.dpi": 90})
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
drawn = [
    page
    for page in sorted(FOLDER.glob("*.md"))
    if re.search("savefig|--report", page.read_text("utf-8"))
]
for page in sys.argv[1:] or drawn:
    page = Path(page).resolve()
    text, variables = page.read_text("utf-8"), {}
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M):
            if language == "sh":
                subprocess.run(["sh", "-ec", block], check=True)
            else:
                exec(block, variables)
        pyplot.close("all")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, page.parent / "figures")
