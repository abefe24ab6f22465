"""What earlier releases pickled still loads, and gives the answers that it gave then."""

import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from pickles.make import answer

CASES = [
    pytest.param(pickled, expected, id=f"{path.stem}-{name}")
    for path in sorted(Path(__file__).parent.glob("*.xz"))
    for name, pickled, expected in pickle.loads(lzma.decompress(path.read_bytes()))
]


@pytest.mark.parametrize(("pickled", "expected"), CASES)
def test_an_old_pickle_answers_as_it_did(pickled, expected):
    thing = pickle.loads(pickled)
    assert answer(thing) == expected
    assert type(pickle.loads(pickle.dumps(thing))) is type(thing)


def test_a_moved_module_may_be_the_first_that_a_process_hears_of():
    report = next(case.values[0] for case in CASES if case.id.endswith("Report"))
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    done = subprocess.run([sys.executable, "-c", program], input=report, capture_output=True)
    assert b"This index finds" in done.stdout, done.stderr
