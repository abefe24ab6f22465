"""Starting each request in a process of its own, in an environment that has its library."""

import json
import subprocess
import sys
import time
from functools import cache
from importlib.util import find_spec

from ..machine import environment_for
from . import store
from .jobs import THREADS
from .peers import PEERS


def launch(request: store.Record) -> bool:
    """Run a request and say whether it worked. A failure is printed and stops nothing else."""
    name, started = request["contender"], time.perf_counter()
    installed = name not in PEERS or find_spec(PEERS[name].module.partition(".")[0])
    environment = environment_for(THREADS)
    if request["phase"] == "sweep":  # Spinning threads would count as CPU time.
        environment["OMP_WAIT_POLICY"] = "PASSIVE"
    python = sys.executable if installed else _peers_python()
    done = subprocess.run(
        [python, "-m", "benchmarks.compare.worker", json.dumps(request)],
        cwd=store.ROOT,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    outcome = f"FAILED with status {done.returncode}" if done.returncode else "done"
    print(
        f"{request['phase']} {request['set']} {name} [{store.label(request['parameters'])}] "
        f"{' '.join(f'{job}@{level}' for job, level in request['work'])}: "
        f"{outcome} in {time.perf_counter() - started:.0f} s",
        flush=True,
    )
    if done.returncode:
        print(*done.stderr.splitlines()[-12:], sep="\n", file=sys.stderr, flush=True)
    return done.returncode == 0


@cache
def _peers_python() -> str:
    """An environment in the cache with all the peers, so that the user's own stays as it is."""
    folder = store.cache_folder() / "peers-venv"
    python = folder / "bin/python"
    if not python.exists():
        print(f"Installing the peers into {folder}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    requirements = store.ROOT / "benchmarks/requirements.txt"
    subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", requirements], check=True)
    return str(python)
