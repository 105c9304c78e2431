"""Run the tutorial, and put what it prints and draws into its page."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from examples import DOCS, blocks

with tempfile.TemporaryDirectory() as folder:
    command = [sys.executable, "-u", DOCS.parent / "applications" / "tutorial.py"]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(command, cwd=folder, text=True, **streams)
    print(done.stdout, end="")
    done.check_returncode()
    page, (shown,) = DOCS / "tutorial.md", blocks("tutorial", "text")
    ending = done.stdout[done.stdout.index("auto: ") :]
    page.write_text(page.read_text("utf-8").replace(shown, ending), "utf-8")
    for picture in Path(folder).glob("tutorial_*.png"):
        shutil.copy(picture, DOCS / "figures")
