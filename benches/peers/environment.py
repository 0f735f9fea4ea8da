"""Where things are, and the virtual environment that holds the peers. It needs the standard library alone."""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "target" / "peers"


def install() -> Path:
    """Installs the peers and a release build of this checkout, and returns the Python that has them."""
    folder = WORK / "venv"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    print("Installing the peers and building DBGraph. A first build takes about half an hour.", file=sys.stderr)
    requirements = Path(__file__).with_name("requirements.txt")
    pip = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "--requirement", str(requirements), str(ROOT)], check=True)
    return python
