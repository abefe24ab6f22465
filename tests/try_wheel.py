"""Installs a wheel where no compiler is in reach, and runs the README's examples there.

python tests/try_wheel.py dist/kmlsh-*.whl
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WRITE_VECTORS = """
import numpy, sklearn.datasets
numpy.savetxt("vectors.csv", sklearn.datasets.load_digits().data, "%d", ",")
"""


def blocks(language):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    return "".join(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))


def try_wheel(wheel, folder):
    venv.create(folder / "venv", symlinks=True, with_pip=True)
    kept = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment = kept | {"PATH": str(folder / "venv/bin")}

    def run(*command):
        subprocess.run(command, cwd=folder, env=environment, check=True)

    run("python", "-m", "pip", "install", "-q", "--no-compile", "--only-binary", ":all:", wheel)
    run("python", "-c", blocks("python"))
    run("python", "-c", WRITE_VECTORS)
    commands = re.findall(r"^kmlsh .*", blocks("sh"), re.MULTILINE)
    assert commands
    for command in commands:
        print("$", command, flush=True)
        run(*shlex.split(command, comments=True))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as outside:
        try_wheel(Path(sys.argv[1]).resolve(), Path(outside))
