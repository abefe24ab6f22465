"""What the sweep so far says of each build: who leads, and who is worth more measuring."""

import math
from collections.abc import Sequence

from . import curve
from .jobs import HEADLINES, JOBS, MAIN_LEVEL, THREADS, Job
from .peers import PEERS
from .store import Record

# The final times builds that are this close to the fastest, or the first few of them.
FINALIST_FACTOR, MOST_FINALISTS = 1.3, 2
# Other recalls and sets are swept for builds that are this close to the fastest at MAIN_LEVEL.
CONTENDING_FACTOR = 2
# A build's settings are walked no further once they cost this much more than the fastest.
HOPELESS_FACTOR = 2.5


def whole_job_points(record: Record, job: Job) -> list[Record]:
    """A sweep record's points for a job, with the build's time added for a join."""
    points = record["points"].get(job.tuned_as, [])
    build = build_seconds(record, job) if points else 0
    return [point | {"seconds": point["seconds"] + build} for point in points]


def build_seconds(record: Record, job: Job) -> float:
    return float(record["build"]["cpu_seconds"]) / THREADS if job.join else 0.0


def seconds_for(record: Record, job: Job, level: float) -> float:
    return curve.seconds_at(whole_job_points(record, job), level)


def yardsticks(job: Job) -> list[str]:
    """The peers that are timed whether or not they are fast."""
    named = (line.rivals for line in HEADLINES if job.name in line.jobs)
    return [name for rivals in named for name in rivals if name in PEERS]


def hopeless_seconds(swept: Sequence[Record], peer: str, job: Job, level: float) -> float:
    """The time for a whole job beyond which a build of `peer` can change no published speed-up."""
    own_only = peer in yardsticks(job) or job.name == JOBS["single"].tuned_as
    rivals = [r for r in swept if r["contender"] == peer or not own_only]
    return HOPELESS_FACTOR * min((seconds_for(r, job, level) for r in rivals), default=math.inf)


def contenders(swept: Sequence[Record], job: Job) -> list[Record]:
    """The builds to sweep at the other recalls: the best one of each peer that is close."""
    close = _leaders(swept, job, MAIN_LEVEL, CONTENDING_FACTOR, len(swept), [])
    return list({record["contender"]: record for record in reversed(close)}.values())


def qualifiers(swept: Sequence[Record], job: Job) -> list[Record]:
    """Of a pilot set's builds, those that are swept for `job` on the other sets."""
    served = [other for other in JOBS.values() if other.tuned_as == job.name]
    always = [name for other in served for name in yardsticks(other)]
    leaders = _leaders(swept, job, MAIN_LEVEL, FINALIST_FACTOR, MOST_FINALISTS, always)
    return [record for record in swept if record in leaders + contenders(swept, job)]


def finalists(swept: Sequence[Record], job: Job, level: float) -> list[Record]:
    """The builds to time by the wall clock."""
    if level != MAIN_LEVEL:
        return _leaders(swept, job, level, FINALIST_FACTOR, 1, [])
    always = yardsticks(job)
    if job.one_at_a_time:  # The sweep times batches, which may rank the peers differently.
        always = [name for name, peer in PEERS.items() if peer.takes_single_queries]
    return _leaders(swept, job, level, FINALIST_FACTOR, MOST_FINALISTS, always)


def _leaders(
    swept: Sequence[Record], job: Job, level: float, factor: float, most: int, always: list[str]
) -> list[Record]:
    """Up to `most` builds within `factor` of the fastest, and the best of each peer in `always`."""

    def seconds(record: Record) -> float:
        return seconds_for(record, job, level)

    ranked = sorted((record for record in swept if seconds(record) < math.inf), key=seconds)
    chosen = [record for record in ranked if seconds(record) <= factor * seconds(ranked[0])][:most]
    for name in always:
        chosen += [record for record in ranked if record["contender"] == name][:1]
    return [record for record in ranked if record in chosen]
