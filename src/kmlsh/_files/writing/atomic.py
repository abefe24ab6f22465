"""Writing a file so that a kill or a full disk leaves the old one whole."""

import contextlib
import errno
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?:self|thread-self|(\d+)))/fd/(\d+)")
_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
_CANNOT_RENAME = (errno.EBUSY, errno.EXDEV, errno.EPERM, errno.EACCES)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` when the block ends well.

    On any failure in the block, `path` is untouched. A symbolic link is followed, and an old file's
    mode and owner are kept. One that a rename would cut off from its other names, or cannot
    replace, as if it is bind-mounted, is overwritten from the finished file instead. A device, a
    pipe or an open descriptor such as /dev/stdout is written to directly.
    """
    descriptor = _descriptor(path)
    old = _status(path) if descriptor is None else None
    if descriptor is not None or (old is not None and not stat.S_ISREG(old.st_mode)):
        with open(path if descriptor is None else os.dup(descriptor), "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    temporary, beside = _new_file(path, target, old)
    try:
        with open(temporary, "wb") as file:
            yield file
        _flush_to_disk(temporary, os.O_RDWR)
        if not beside or (old is not None and old.st_nlink > 1 and not _is_mapped(old)):
            _overwrite(temporary, target)
        else:
            _rename(temporary, target, old)
    finally:
        temporary.unlink(missing_ok=True)


def _descriptor(path: str | os.PathLike[str]) -> int | None:
    """The one that a path stands for. Opening it anew would empty a log in append mode."""
    name = os.path.abspath(path)
    for _ in range(8):
        if name in _STREAMS:
            return _STREAMS[name]
        if (found := _DESCRIPTOR.fullmatch(name)) and found[1] in (None, str(os.getpid())):
            return int(found[2])
        if not os.path.islink(name):
            break
        name = os.path.normpath(os.path.join(os.path.dirname(name), os.readlink(name)))
    return None


def _status(path: str | os.PathLike[str]) -> os.stat_result | None:
    """That of what is at `path`, refusing whatever `open(path, "w")` would refuse."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    return status


def _new_file(
    path: str | os.PathLike[str], target: Path, old: os.stat_result | None
) -> tuple[Path, bool]:
    """An empty file, and whether it lies beside the target."""
    # The name is cut so that it stays within a file system's limit of 255 bytes.
    temporary = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        temporary.touch(0o666 if old is None else 0o600, exist_ok=False)
    except OSError as error:
        if old is None or error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        descriptor, name = tempfile.mkstemp(prefix="kmlsh-")
        os.close(descriptor)
        return Path(name), False
    return temporary, True


def _rename(temporary: Path, target: Path, old: os.stat_result | None) -> None:
    if old is not None:
        for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(temporary, owner, old.st_gid)
                break
        temporary.chmod(stat.S_IMODE(old.st_mode))
    try:
        os.replace(temporary, target)
    except OSError as error:
        if old is None or error.errno not in _CANNOT_RENAME:
            raise
        _overwrite(temporary, target)
    # This makes the rename outlast a power cut; not every system can do it for a folder.
    with contextlib.suppress(OSError):
        _flush_to_disk(target.parent, os.O_RDONLY)


def _overwrite(finished: Path, target: Path) -> None:
    if _is_mapped(target.stat()):
        cause = (
            "It can only be changed in place, and this process has it mapped; choose another name"
        )
        raise OSError(errno.EBUSY, cause, os.fspath(target))
    with open(finished, "rb") as new, open(target, "r+b") as file:
        before, size = target.stat().st_size, finished.stat().st_size
        try:  # the end goes first, so that a full disk shows before anything is lost
            new.seek(before), file.seek(before)
            shutil.copyfileobj(new, file)
            file.flush()
        except BaseException:
            os.truncate(target, before)
            raise
        new.seek(0), file.seek(0)
        shutil.copyfileobj(new, file)
        file.truncate(size)
    _flush_to_disk(target, os.O_RDWR)


def _is_mapped(status: os.stat_result) -> bool:
    """Whether this process maps the file, whose pages must then not change. Only Linux tells."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        return any(line.split()[4] == b"%d" % status.st_ino for line in maps)
    return False


def _flush_to_disk(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
