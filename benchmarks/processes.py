"""Runs a function in a process of its own."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

from .compare.jobs import THREADS
from .machine import environment_for


def in_new_process(function, *arguments, **environment):
    """So that peak memory is the function's own, and libraries read their settings afresh."""
    with (
        mock.patch.dict(os.environ, environment_for(THREADS) | environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *arguments).result()
