import csv
import io
import shlex
from typing import NamedTuple

import numpy as np
import pytest
from sklearn.datasets import load_digits

from kmlsh._cli.app import run


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.status == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out, newline="")))

    def column(self, label, kind=int):
        return [kind(row[label]) for row in self.rows]


@pytest.fixture
def kmlsh(tmp_path, monkeypatch, capsys):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(line):
        status = run(shlex.split(line))
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def digits():
    """Jittered, so that no two distances tie and every digit of one counts."""
    pixels = load_digits().data
    return pixels + np.random.default_rng(0).random(pixels.shape) / 8


@pytest.fixture
def files(tmp_path, digits):
    """x.npy and the named x.csv hold 200 rows, and q.npy and q.csv 30 others."""
    x, q = digits[:200], digits[200:230]
    for stem, vectors in [("x", x), ("q", q)]:
        np.save(tmp_path / f"{stem}.npy", vectors)
        rows = [[f"{stem}{row}", *values] for row, values in enumerate(vectors.tolist())]
        with open(tmp_path / f"{stem}.csv", "w", newline="") as file:
            csv.writer(file).writerows([["name", *(f"p{i}" for i in range(64))], *rows])
    return x, q
