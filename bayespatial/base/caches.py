"""PyTensor and ArviZ fail on import where they cannot write under the user's home."""

import atexit
import os
import shlex
import shutil
import tempfile
from pathlib import Path


def is_writable(folder: Path) -> bool:
    """Whether files can be written in it, once it is made."""
    nearest = next((path for path in (folder, *folder.parents) if os.path.lexists(path)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _temporary_folder() -> str:
    folder, owner = tempfile.mkdtemp(prefix="bayespatial-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # and not a forked worker
            shutil.rmtree(folder, ignore_errors=True)

    return folder


def replace_unwritable_caches() -> None:
    """With temporary folders, named in the environment so that workers find them too."""
    if os.name == "nt":  # there the caches lie in the user's profile, which can be written
        return
    home, flags = Path(os.path.expanduser("~")), os.environ.get("PYTENSOR_FLAGS", "")
    if not is_writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = _temporary_folder()
    has_settings = "PYTENSORRC" in os.environ or os.path.exists(home / ".pytensorrc")
    if not (has_settings or "compiledir=" in flags or is_writable(home / ".pytensor")):
        folder = shlex.quote(_temporary_folder())
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")
