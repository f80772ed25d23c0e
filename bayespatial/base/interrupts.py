"""Ctrl-C ends our work, even where it lands in a library that drops it."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_RETRY_SECONDS = 0.25


@contextmanager
def interruptible() -> Iterator[None]:
    """A block that was interrupted ends in KeyboardInterrupt, and in no result or other error.

    nutpie returns the draws that it has, Numba raises SystemError, and Python itself drops what
    is raised in a finaliser or in a callback from C.
    """
    handler, hook = signal.getsignal(signal.SIGINT), sys.unraisablehook
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    was_interrupted = False
    retries: list[threading.Timer] = []

    def on_signal(number: int, frame: FrameType | None) -> None:
        nonlocal was_interrupted
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            was_interrupted = True
            raise

    def on_dropped(dropped: Any) -> None:
        if not isinstance(dropped.exc_value, KeyboardInterrupt):
            hook(dropped)
            return
        retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
        retries[-1].start()

    try:
        signal.signal(signal.SIGINT, on_signal)
        sys.unraisablehook = on_dropped
        yield
    except Exception:
        if not was_interrupted:
            raise
    finally:
        for retry in retries:
            retry.cancel()
        sys.unraisablehook = hook
        signal.signal(signal.SIGINT, handler)
    if was_interrupted:
        raise KeyboardInterrupt
