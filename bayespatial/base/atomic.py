"""Writing a file so that it is either complete or not there."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayespatial.base.errors import BayespatialError
from bayespatial.base.interrupts import interruptible


@contextmanager
def atomic_path(path: str | os.PathLike) -> Iterator[Path]:
    """A temporary path, with the target's suffix, that replaces the target if the block ends well.

    After an error or an interrupt the target is as it was, and nothing is left beside it.
    """
    if not isinstance(path, str | os.PathLike):
        raise BayespatialError(f"Expected the path of a file, and got a {type(path).__name__}.")
    target = Path(os.path.realpath(Path(path).expanduser()))  # write through a link, not over it
    if not target.parent.is_dir():
        raise BayespatialError(f"Cannot write {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise BayespatialError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise BayespatialError(f"Cannot write {path}: the file is read-only.")
    temporary = target.with_name(f".{secrets.token_hex(6)}.part{Path(path).suffix[:20]}")
    try:
        try:
            temporary.touch(exist_ok=False)  # unlike mkstemp, this follows the umask
        except OSError as error:
            raise BayespatialError(f"Cannot write {path}: {error.strerror}.") from None
        try:
            with interruptible():
                yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        except OSError as error:
            if error.errno and error.filename in (None, str(temporary)):
                error.filename = os.fspath(path)
            raise
        if target.exists():
            shutil.copymode(target, temporary)
        try:
            os.replace(temporary, target)
        except OSError as error:
            raise BayespatialError(
                f"Cannot write {path}: {error.strerror}. Is it open in another program?"
            ) from None
    finally:
        temporary.unlink(missing_ok=True)
