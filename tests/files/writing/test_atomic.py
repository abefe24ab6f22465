import errno
import mmap
import os
import stat

import pytest

from kmlsh._files.writing.atomic import replacing


def test_the_old_file_stays_until_the_block_ends(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    path.chmod(0o640)
    with replacing(path) as temporary:
        temporary.write(b"new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_changes_nothing(tmp_path, failure):
    def write():
        with replacing(path) as temporary:
            temporary.write(b"half")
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
        temporary.write(b"new")
    assert link.is_symlink()
    assert real.read_text() == "new"


def test_a_pipe_is_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with replacing(pipe) as file:
        file.write(b"new")
    assert os.read(reader, 9) == b"new"
    os.close(reader)
    assert pipe.is_fifo()


def test_errors_name_the_path_that_was_asked_for(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent/out'"), replacing(tmp_path / "absent/out"):
        pass
    with pytest.raises(IsADirectoryError), replacing(tmp_path):
        pass


@pytest.mark.parametrize("spelling", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
def test_an_open_log_is_appended_to(tmp_path, spelling):
    log = tmp_path / "log"
    log.write_text("earlier ")
    with log.open("a") as opened:
        (tmp_path / "link").symlink_to(f"/dev/fd/{opened.fileno()}")
        with replacing(tmp_path / spelling.format(opened.fileno())) as file:
            file.write(b"later")
    assert log.read_text() == "earlier later"


def test_a_hard_link_and_a_map_keep_the_old_content(tmp_path):
    path, backup = tmp_path / "out", tmp_path / "backup"
    path.write_text("old")
    backup.hardlink_to(path)
    with replacing(path) as file:
        file.write(b"new")
    assert (path.read_text(), backup.read_text()) == ("new", "old")
    with path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as held:
        with replacing(path) as file:
            file.write(b"n")
        assert (path.read_text(), held[:]) == ("n", b"new")


def test_a_file_that_cannot_be_renamed_over_is_left_whole(tmp_path, monkeypatch):
    def busy(*_):
        raise OSError(errno.EBUSY, "as Linux answers for a mount point")

    (path := tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "replace", busy)
    with pytest.raises(OSError, match="choose another place"), replacing(path) as file:
        file.write(b"new")
    assert {left: left.read_text() for left in tmp_path.iterdir()} == {path: "old"}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root may give a file away")
def test_the_owner_is_kept(tmp_path):
    path = tmp_path / "out"
    path.write_text("old")
    os.chown(path, 1234, 4321)
    with replacing(path):
        pass
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 4321)
