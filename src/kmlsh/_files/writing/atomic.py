"""Writing a file so that a kill or a full disk leaves the old one whole."""

import contextlib
import errno
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?:self|thread-self|(\d+)))/fd/(\d+)")
_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
_CANNOT_RENAME = (errno.EBUSY, errno.EXDEV, errno.EPERM, errno.EACCES, errno.EROFS)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` when the block ends well.

    On any failure in the block, `path` is untouched. A symbolic link is followed, and an old file's
    mode and owner are kept. Its content never changes, so its hard links and maps stay whole. A
    device, a pipe or an open descriptor such as /dev/stdout is written to directly.
    """
    descriptor = _descriptor(path)
    old = _status(path) if descriptor is None else None
    if descriptor is not None or (old is not None and not stat.S_ISREG(old.st_mode)):
        with open(path if descriptor is None else os.dup(descriptor), "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    temporary = _new_file(path, target, old)
    try:
        with open(temporary, "wb") as file:
            yield file
        _flush_to_disk(temporary, os.O_RDWR)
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


def _new_file(path: str | os.PathLike[str], target: Path, old: os.stat_result | None) -> Path:
    # The name is cut so that it stays within a file system's limit of 255 bytes.
    temporary = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        temporary.touch(0o666 if old is None else 0o600, exist_ok=False)
    except OSError as error:
        raise _refusal(error, path, old) from None
    return temporary


def _refusal(error: OSError, path: str | os.PathLike[str], old: os.stat_result | None) -> OSError:
    cause = error.strerror
    if old is not None and error.errno in _CANNOT_RENAME:
        cause = (
            f"{cause}: the file is a mount point or its folder is protected, so it cannot be "
            "replaced safely; choose another place, or mount the folder"
        )
    return OSError(error.errno, cause, os.fspath(path))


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
        raise _refusal(error, target, old) from None
    # This makes the rename outlast a power cut; not every system can do it for a folder.
    with contextlib.suppress(OSError):
        _flush_to_disk(target.parent, os.O_RDONLY)


def _flush_to_disk(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
