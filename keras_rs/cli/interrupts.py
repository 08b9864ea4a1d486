"""Ctrl-C and SIGTERM always stop a command, and let it remove its unfinished files.

One `KeyboardInterrupt` does not ensure that. TensorFlow drops it in a bare `except`, Python drops it in a
finaliser, and compiled code turns it into another error.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

_REPEAT_SECONDS = 0.5


@contextmanager
def interruptible() -> Iterator[None]:
    """After a signal, raises `KeyboardInterrupt` until the block has ended."""
    asked = False
    ended = threading.Event()
    report = sys.unraisablehook

    def stop(number: int, frame: FrameType | None) -> None:
        nonlocal asked
        asked = True
        if frame is not None and _is_called_by_tensorflow(frame):
            return
        if number == signal.SIGINT or sys.exception() is None:  # Only Ctrl-C cuts a clean-up short.
            raise KeyboardInterrupt

    def repeat() -> None:
        while not ended.wait(_REPEAT_SECONDS):
            if asked:
                signal.raise_signal(signal.SIGTERM)

    def report_others(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            report(dropped)

    with ExitStack() as stack:
        stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop))
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # A background job ignores it.
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, stop))
        stack.callback(setattr, sys, "unraisablehook", report)
        sys.unraisablehook = report_others
        repeater = threading.Thread(target=repeat, daemon=True)
        repeater.start()
        stack.callback(repeater.join)
        stack.callback(ended.set)
        try:
            yield
        except Exception:
            if asked:
                raise KeyboardInterrupt from None
            raise


def _is_called_by_tensorflow(frame: FrameType) -> bool:
    """Its compiled code calls special methods, such as a shape's `__len__`, and crashes if one raises."""
    module = frame.f_globals.get("__name__", "")
    return module.startswith("tensorflow.") and frame.f_code.co_name.startswith("__")
