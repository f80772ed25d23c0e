"""PyTensor calls any C compiler that it finds, be it broken. Our graphs need none."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pytensor

_C_LINKER = "pytensor.link.c.cvm"
_lock, _settings = threading.Lock(), ExitStack()
_open_blocks = 0


@contextmanager
def without_compiler() -> Iterator[None]:
    """Graphs that name no mode, such as inner ones, run in Python too.

    The settings are the whole process's, so the last thread to leave restores them.
    """
    global _open_blocks
    with _lock:
        if not _open_blocks:
            if pytensor.config.cxx and _C_LINKER not in sys.modules:
                # Imported in here, it would lack its C loop for the user's own graphs ever after.
                _settings.callback(sys.modules.pop, _C_LINKER, None)
            _settings.enter_context(pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"))
        _open_blocks += 1
    try:
        yield
    finally:
        with _lock:
            _open_blocks -= 1
            if not _open_blocks:
                _settings.close()
