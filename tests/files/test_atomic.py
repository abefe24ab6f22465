import os
import stat

import pytest

from kmlsh._files.atomic import replacing


def test_the_old_file_stays_until_the_block_ends(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    path.chmod(0o640)
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_changes_nothing(tmp_path, failure):
    def write():
        with replacing(path) as temporary:
            temporary.write_text("half")
            raise failure

    path = tmp_path / "out"
    path.write_text("old")
    with pytest.raises(failure):
        write()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_new_file_gets_the_usual_permissions_and_may_have_a_long_name(tmp_path):
    usual, path = tmp_path / "usual", tmp_path / ("n" * 255)
    usual.write_text("")
    with replacing(path):
        pass
    assert path.stat().st_mode == usual.stat().st_mode


def test_a_link_is_followed(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_text("old")
    link.symlink_to(real)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert real.read_text() == "new"


def test_a_pipe_is_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with replacing(pipe) as written:
        assert written == pipe
    assert pipe.is_fifo()


def test_errors_name_the_path_that_was_asked_for(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent/out'"), replacing(tmp_path / "absent/out"):
        pass
    with pytest.raises(IsADirectoryError), replacing(tmp_path):
        pass
