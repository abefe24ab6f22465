"""Writing a file so that a kill or a full disk leaves the old one whole."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file beside `path`, which takes its place when the block ends well.

    Close the file before leaving the block. On any failure it is removed and `path` is
    untouched. A symbolic link is followed, and an existing file's permissions are kept.
    A device or pipe, such as /dev/null, cannot be replaced, so it is yielded itself.
    """
    mode = _existing_mode(path)
    if mode is not None and not stat.S_ISREG(mode):
        yield Path(path)
        return
    target = Path(os.path.realpath(path))
    # The name is cut so that it stays within a file system's limit of 255 bytes.
    temporary = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        temporary.touch(0o666 if mode is None else 0o600, exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        yield temporary
        _flush_to_disk(temporary, os.O_RDWR)
        if mode is not None:
            temporary.chmod(stat.S_IMODE(mode))
        os.replace(temporary, target)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    # This makes the rename outlast a power cut; not every system can do it for a folder.
    with contextlib.suppress(OSError):
        _flush_to_disk(target.parent, os.O_RDONLY)


def _existing_mode(path: str | os.PathLike[str]) -> int | None:
    """The mode of what is at `path`, refusing whatever `open(path, "w")` would refuse."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    if not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    return mode


def _flush_to_disk(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
