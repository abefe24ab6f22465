"""Connects to a running scheduler, or starts workers on this machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from dask.distributed import Client, LocalCluster
from dask.utils import parse_bytes

from kmlsh._base.checks import check_integer
from kmlsh._base.limits import MAX_THREADS, format_bytes, machine_memory
from kmlsh._base.workers import usable_cores
from kmlsh.distributed._running import IDLE_WORKER

_CONNECT_SECONDS = 5
_LARGE_GRAPH = "1GB"  # samples travel in the graph, which is no reason for Dask to warn
_LOOPBACK = "127.0.0.1"
_LEAST_MEMORY = 500_000_000  # a worker's libraries take about half of this
_BUFFER_SHARE = 32  # each of the shuffle's two buffers gets this part of a worker's memory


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
        yield client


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
        "distributed.worker.memory.spill": 0.6,
        "distributed.worker.profile.enabled": False,
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory,
            env={"ARROW_DEFAULT_MEMORY_POOL": "system"},  # its own pool keeps what is freed
            host=_LOOPBACK,
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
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
