"""Fetching a published package with its registry's ordinary client, and unpacking it."""

import shutil
import subprocess
import sys
import tarfile
import zipfile
from importlib.util import find_spec
from pathlib import Path


class FetchError(RuntimeError):
    """A source package, or a tool needed to read it, is not to be had."""


def debian(packages: list[str], folder: Path) -> Path:
    """Unpack Debian packages under `folder` without installing them; return their file root."""
    folder.mkdir(exist_ok=True)
    _run(["apt-get", "download", *packages], folder, advice="Run `apt-get update` first.")
    for archive in sorted(folder.glob("*.deb")):
        _run(["dpkg-deb", "-x", archive.name, "root"], folder)
    return folder / "root"


def npm(package: str, folder: Path) -> Path:
    """Unpack an npm package (`name@version`) under `folder`; return its top folder."""
    _run(["npm", "pack", "--silent", package], folder)
    with tarfile.open(next(folder.glob("*.tgz"))) as archive:
        archive.extractall(folder, filter="data")
    return folder / "package"


def wheel(requirement: str, folder: Path) -> Path:
    """Unpack a wheel (`name==version`) under `folder` without installing it; return its root."""
    pip = [sys.executable, "-m", "pip"] if find_spec("pip") else ["pip"]
    _run([*pip, "download", "--quiet", "--no-deps", "--only-binary=:all:", requirement], folder)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        archive.extractall(folder / "wheel")
    return folder / "wheel"


def require_modules(*modules: str) -> None:
    """Refuse before any download when a library that reads the source is absent."""
    missing = [module for module in modules if find_spec(module) is None]
    if missing:
        raise FetchError(
            f"making this data set needs {', '.join(missing)}: "
            "run `pip install -r datasets/requirements.txt`"
        )


def _run(command: list[str], folder: Path, advice: str = "") -> None:
    if shutil.which(command[0]) is None:
        raise FetchError(
            f"making this data set needs the command `{command[0]}`, which is not on PATH. "
            "Install it, or make the set on another machine and copy its two .npy files "
            "into the cache folder."
        )
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise FetchError(f"`{' '.join(command)}` failed:\n{done.stderr.strip()}\n{advice}".strip())
