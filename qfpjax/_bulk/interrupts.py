"""Ctrl-C, held back until it is safe.

Python raises `KeyboardInterrupt` between any two instructions. Inside `zipfile` it comes out as
another error, inside a finaliser it is lost, and inside a lock's bookkeeping it can hang a thread.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def deferred_interrupt(hurry: Callable[[], None] = lambda: None) -> Iterator[None]:
    """On Ctrl-C call `hurry`, and raise once the block has ended. A second one raises at once."""
    usual = signal.default_int_handler
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return
    pressed = False

    def note(number: int, frame: object) -> None:
        nonlocal pressed
        pressed = True
        signal.signal(signal.SIGINT, usual)
        hurry()

    try:
        signal.signal(signal.SIGINT, note)
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if pressed:
            raise KeyboardInterrupt from None
