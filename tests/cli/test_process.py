"""What only a real process shows: pipes, signals and what gets imported."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

KMLSH = [sys.executable, "-m", "kmlsh"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


@pytest.fixture
def endless(tmp_path):
    """A join of 1.8 billion pairs, which shows output soon only if it streams."""
    np.save(tmp_path / "x.npy", np.random.default_rng(0).random((60_000, 2)))
    return [*KMLSH, "join", str(tmp_path / "x.npy"), "--radius", "2"]


def output_and_imports(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *arguments], text=True, check=True, **PIPES
    )
    return done.stdout, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_loads_no_heavy_library():
    output, loaded = output_and_imports("-m", "kmlsh", "join", "--help")
    assert ("Examples:" in output, "typer" in loaded) == (True, True)
    by_typer = output_and_imports("-c", "import typer")[1]  # older ones load Rich themselves
    assert (loaded - by_typer).isdisjoint(
        ["dask", "faiss", "matplotlib", "pyarrow", "pydantic", "rich", "scipy", "sklearn"]
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/stdin")
def test_standard_input_to_standard_output():
    table = "name,x\né,0\nb,3\n".encode()
    done = subprocess.run([*KMLSH, "join", "-", "-r", "3", "-q"], input=table, **PIPES)
    assert done.stdout.decode() == "left,right,distance,left_name,right_name\n0,1,3,é,b\n"
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("output", ["-", "in.csv"])
def test_standard_input_needs_no_name_on_disk(tmp_path, output):
    script = (
        "from kmlsh._files import source; source.MAPPED_FROM_BYTES = 1;"
        "source.STANDARD_INPUT = source.Path('absent'); import kmlsh._cli; kmlsh._cli.main()"
    )
    (tmp_path / "in.csv").write_text("x\n0\n3\n")
    with (tmp_path / "in.csv").open() as given:
        command = [sys.executable, "-c", script, "join", "-", "-r", "3", "-o", output]
        done = subprocess.run(command, stdin=given, cwd=tmp_path, text=True, **PIPES)
    if output == "-":
        assert done.stdout == "left,right,distance\n0,1,3\n"
    else:
        assert "-o would overwrite the input" in done.stderr


def test_a_closed_pipe_is_quiet(endless):
    with subprocess.Popen(endless, **PIPES) as process:
        try:
            assert process.stdout.readline() == b"left,right,distance\n"
            process.stdout.close()
            assert (process.wait(60), process.stderr.read()) == (0, b"")
        finally:
            process.kill()


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_file_and_no_traceback(endless, tmp_path, number):
    def heed_interrupts():  # a shell's background jobs inherit SIGINT as ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    line = [*endless, "-o", str(tmp_path / "pairs.csv")]
    with subprocess.Popen(line, preexec_fn=heed_interrupts, **PIPES) as process:
        try:
            while not any(path.stat().st_size for path in tmp_path.glob(".pairs*")):
                assert process.poll() is None
                time.sleep(0.02)
            process.send_signal(number)
            assert (process.wait(60), process.stderr.read()) == (128 + number, b"")
        finally:
            process.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["x.npy"]
