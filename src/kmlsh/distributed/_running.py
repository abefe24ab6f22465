"""Connects to a Dask cluster or starts one, and runs tasks there or on Dask's own scheduler."""

import ctypes
import logging
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any, Self, TypeAlias

import dask
import dask.array as da
import dask.dataframe as dd
from dask import delayed
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.distributed import Client, KilledWorker, LocalCluster, WorkerPlugin
from dask.highlevelgraph import HighLevelGraph
from dask.utils import get_default_shuffle_method, parse_bytes
from distributed.comm import CommClosedError
from tornado.ioloop import PeriodicCallback

from kmlsh._base.arrays import Longs, slices
from kmlsh._base.checks import check_integer
from kmlsh._base.limits import MAX_THREADS, format_bytes, machine_memory
from kmlsh._base.workers import ProgressBar, usable_cores

Task: TypeAlias = Any  # a dask.delayed value

_LARGEST_PART, _SMALLEST_PART = 1 << 27, 1 << 23  # bytes
IDLE_WORKER = 1 << 28  # bytes of Python, its libraries and the shuffle's buffers
_WORKING_COPIES = 16  # of a part: its visitors, their codes, and the shuffle's copies of both
_FAN_IN = 8
_CONNECT_SECONDS = 5
_LARGE_GRAPH = "1GB"  # samples travel in the graph, which is no reason for Dask to warn
_LOOPBACK = "127.0.0.1"
_LEAST_MEMORY = 500_000_000  # a worker's libraries take about half of this
_KEPT_SHARE, _LARGEST_KEPT = 16, 1 << 25  # of freed memory: its part of a worker's, and one array
_SPILLING = 0.6  # of a worker's memory
_BUFFER_SHARE = 32  # each of the shuffle's two buffers gets this part of a worker's memory


def _chosen_client() -> Any:
    """None without one, or if Dask's `scheduler` setting, which goes first, names another."""
    chosen = getattr(get_scheduler(cls=Delayed), "__self__", None)
    return chosen if isinstance(chosen, Client) else None


def shuffle_method() -> str:
    """Dask's default needs workers as soon as a client exists, even one that is not used."""
    method: str = get_default_shuffle_method()
    return "disk" if method == "p2p" and _chosen_client() is None else method


class Runner:
    """If the block that it guards fails or is interrupted, the cluster drops the work."""

    def __init__(self, progress: bool | None) -> None:
        self._bar = ProgressBar(progress)
        self._running: list[Any] = []
        self._client: Any = _chosen_client()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self._bar.close()
        if error is not None and self._client is not None and self._client.status == "running":
            self._client.cancel(self._running)

    def part_bytes(self) -> int:
        """The size of a part that fits on every worker. A power of two, so few setups differ."""
        size = _LARGEST_PART
        if self._client is None:
            return size
        for worker in self._client.sync(self._client.scheduler.identity)["workers"].values():
            room = ((worker["memory_limit"] or math.inf) - IDLE_WORKER) / worker["nthreads"]
            while size > _SMALLEST_PART and size * _WORKING_COPIES > room:
                size //= 2
        return size

    def persist(self, stage: str, tasks: Sequence[Task]) -> Sequence[Task]:
        """Run the tasks to their end, and leave the results where they are."""
        graph, keys = one_graph(tasks)
        if self._client is None:
            self._bar.update(stage, 0, 1)
            results = get_scheduler(cls=Delayed)(graph, keys)
            return [delayed(result, traverse=False) for result in results]
        waiting = self._running = self._client.get(graph, keys, sync=False) if keys else []
        started = [Delayed(future.key, {future.key: future}) for future in waiting]
        pause = 0.005
        while waiting:
            self._bar.update(stage, len(self._running) - len(waiting), len(self._running))
            time.sleep(pause := min(1.2 * pause, 0.2))
            for future in waiting:
                if future.status in ("error", "cancelled"):
                    future.result()
            waiting = [future for future in waiting if future.status != "finished"]
        return started

    def gather(self, finished: Sequence[Task]) -> list[Any]:
        return list(dask.compute(*finished))

    def compute(self, stage: str, tasks: Sequence[Task]) -> list[Any]:
        return self.gather(self.persist(stage, tasks))

    def each(
        self, stage: str, take: Callable[[Any], Any] | None, tasks: Sequence[Task]
    ) -> Iterator[Any]:
        """The result of each quick task in turn, or `take` of it. Few are here at once."""
        for some in slices(len(tasks), _FAN_IN):
            self._bar.update(stage, some.start, len(tasks))
            yield from self.gather(
                [task if take is None else delayed(take)(task) for task in tasks[some]]
            )


def one_graph(tasks: Sequence[Task]) -> tuple[dict[Any, Any], list[Any]]:
    """With the tasks' keys. Dask would copy all that they share for each, in quadratic time."""
    graphs = (task.dask for task in tasks)
    return HighLevelGraph.merge(*graphs).to_dict(), [task.key for task in tasks]


def as_task(value: Any) -> Task:
    """Dask would look through the value's fields and hash each, which native objects refuse."""
    return delayed(pickle.loads)(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))


def as_frame(tasks: Sequence[Task], meta: Any) -> Any:
    """A Dask DataFrame with a partition for each task."""
    graph, keys = one_graph(tasks)
    return dd.from_graph(graph, meta, (None,) * (len(keys) + 1), keys, "kmlsh")


def as_array(tasks: Sequence[Task], sizes: Longs, dtype: Any) -> Any:
    """A Dask array with a chunk for each task."""
    (graph, keys), name = one_graph(tasks), f"kmlsh-{uuid.uuid4().hex}"
    graph |= {(name, place): key for place, key in enumerate(keys)}
    return da.Array(graph, name, (tuple(sizes.tolist()),), dtype)


def as_tasks(frame: Any) -> list[Task]:
    """A task for each partition. All share one layer, which is merged by its name."""
    frame, name = frame.optimize(), f"kmlsh-{uuid.uuid4().hex}"
    graph = HighLevelGraph({name: dict(frame.__dask_graph__())}, {name: set()})
    return [Delayed(key, graph, layer=name) for key in frame.__dask_keys__()]


def reduced(merge: Callable[..., Any], tasks: Sequence[Task]) -> Task:
    """`merge(*results)`, a few results at a time."""
    while len(tasks) > 1:
        tasks = [delayed(merge)(*tasks[part]) for part in slices(len(tasks), _FAN_IN)]
    return tasks[0]


@contextmanager
def connected(
    scheduler: str | None, workers: int | None, memory_limit: int | str | None
) -> Iterator[Client]:
    """The current client for the length of the block. `memory_limit` is for each local worker."""
    if scheduler is not None and (workers is not None or memory_limit is not None):
        raise ValueError(
            "give either a scheduler, or the number and memory limit of local workers, not both"
        )
    count = usable_cores() if workers is None else workers
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": _LARGE_GRAPH}),
        local_client(count, memory_limit) if scheduler is None else _remote(scheduler) as client,
    ):
        address = client.scheduler.address
        try:
            yield client
        except KilledWorker as error:
            raise ChildProcessError(
                "workers died again and again at one task, most likely for want of memory; "
                "give each a higher memory limit"
            ) from error
        except (Exception, CancelledError) as error:
            lost = isinstance(error, CancelledError | CommClosedError) or client.status != "running"
            if not lost:
                raise
            raise ConnectionError(
                f"the Dask scheduler at {address} was lost during the join"
            ) from error


def _remote(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except OSError as error:
        raise ConnectionError(
            f"no Dask scheduler answered at {address!r} within {_CONNECT_SECONDS} seconds"
        ) from error
    except ValueError as error:
        raise ValueError(
            f"scheduler must be an address such as tcp://host:8786; got {address!r} ({error})"
        ) from None


class _Trimming(WorkerPlugin):  # type: ignore[misc]
    """glibc keeps the holes in its heap. Dask counts those, and would pause the worker for good."""

    def setup(self, worker: Any) -> None:
        if (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is None:
            return

        def check() -> None:
            if worker.monitor.get_process_memory() > _SPILLING * worker.memory_manager.memory_limit:
                trim(0)

        callback = worker.periodic_callbacks["kmlsh-trim"] = PeriodicCallback(check, 500)
        callback.start()


@contextmanager
def local_client(workers: int, memory_limit: int | str | None = None) -> Iterator[Client]:
    """One-thread worker processes that listen on loopback only."""
    workers = check_integer("workers", workers, 1, MAX_THREADS)
    memory = _memory_each(workers, memory_limit)
    settings = {
        # Dask's own sizes for these exceed a small worker's whole memory.
        "distributed.p2p.comm.buffer": memory // _BUFFER_SHARE,
        "distributed.p2p.storage.buffer": min(memory // _BUFFER_SHARE, 100 << 20),
        # Its thresholds for spilling leave no room for the libraries and a running task.
        "distributed.worker.memory.target": 0.4 * (1 - IDLE_WORKER / memory),
        "distributed.worker.memory.spill": _SPILLING,
        # These watch for a dashboard or a log, and neither is shown.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.system-monitor.disk": False,
        "distributed.admin.system-monitor.interval": "2s",
        "distributed.admin.tick.interval": "500ms",
        # With Dask's own setting, glibc maps every array anew, at a fault for each page.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": memory // _KEPT_SHARE,
        "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": _LARGEST_KEPT,
        # Arrow's own pool keeps what is freed, and is chosen as soon as Arrow is imported.
        "distributed.nanny.pre-spawn-environ.ARROW_DEFAULT_MEMORY_POOL": "system",
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory,
            host=_LOOPBACK,
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(_Trimming())
        yield client


def _memory_each(workers: int, memory_limit: int | str | None) -> int:
    if memory_limit is None:
        memory = machine_memory() // workers
    else:
        try:
            memory = parse_bytes(memory_limit)
        except ValueError:
            raise ValueError(
                f"the memory limit must be a size such as '4GB'; got {memory_limit!r}"
            ) from None
    if memory < _LEAST_MEMORY:
        raise ValueError(
            f"a worker needs a memory limit of at least {format_bytes(_LEAST_MEMORY)}, "
            f"but each of the {workers} would have {format_bytes(memory)}"
        )
    return memory
