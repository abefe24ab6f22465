"""The process in which one contender does one request. `launch` starts it."""

import json
import sys

from . import final, product, sweep
from .jobs import JOBS
from .trial import Trial
from .workload import Workload


def main() -> None:
    request = json.loads(sys.argv[1])
    workload = Workload(request["set"], quick=request["quick"])
    work = [(JOBS[name], level) for name, level in request["work"]]
    if request["contender"] == product.NAME:
        for job, level in work:
            final.run_product(workload, job, level)
    else:
        run = sweep.run if request["phase"] == "sweep" else final.run_peer
        run(Trial(workload, request["contender"], request["parameters"]), work)


if __name__ == "__main__":
    main()
