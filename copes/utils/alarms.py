"""SIGALRM for users' code, which runs on threads where Python refuses signal handlers.

Math-Verify and many graders set an alarm to bound their time. Off the main thread that raises, and
code that catches the error would score every answer 0. So on those threads alone, an alarm is a
timer that raises the handler's exception in the thread. It cannot interrupt native code.
"""

import ctypes
import functools
import signal
import threading
from collections.abc import Callable
from typing import Any


class _AlarmState(threading.local):
    is_emulated = False
    has_set_handler = False
    """Whether the code on this thread has tried to set any handler."""
    handler: Any = signal.SIG_DFL
    timer: threading.Timer | None = None


alarm = _AlarmState()
_firing = threading.Lock()


def emulate_alarms() -> None:
    """From now on, let code on this thread set alarms. Other threads' calls act as before."""
    alarm.is_emulated = threading.current_thread() is not threading.main_thread()
    _wrap_signal_module()


def cancel_alarm() -> None:
    with _firing:
        if alarm.timer:
            alarm.timer.cancel()
            alarm.timer = None


@functools.cache
def _wrap_signal_module() -> None:
    def wrap(name: str, emulation: Callable[..., Any]) -> None:
        original = getattr(signal, name)

        @functools.wraps(original)
        def chosen(*args: Any, **kwargs: Any) -> Any:
            result = emulation(*args, **kwargs) if alarm.is_emulated else NotImplemented
            return original(*args, **kwargs) if result is NotImplemented else result

        setattr(signal, name, chosen)

    wrap("signal", _set_handler)
    wrap(
        "getsignal",
        lambda signalnum: alarm.handler if signalnum == signal.SIGALRM else NotImplemented,
    )
    wrap("alarm", _start)
    wrap("setitimer", _set_timer)


def _set_handler(signalnum: int, handler: Any) -> Any:
    alarm.has_set_handler = True
    if signalnum != signal.SIGALRM:
        return NotImplemented
    before, alarm.handler = alarm.handler, handler
    return before


def _set_timer(which: int, seconds: float, interval: float = 0.0) -> Any:
    return (_start(seconds), 0.0) if which == signal.ITIMER_REAL else NotImplemented


def _start(seconds: float) -> int:
    cancel_alarm()
    handler, thread = alarm.handler, threading.get_ident()

    def fire() -> None:
        try:
            handler(signal.SIGALRM, None)
        except BaseException as error:
            with _firing:
                if not timer.finished.is_set():
                    kind = ctypes.py_object(type(error))
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), kind)

    if seconds and callable(handler):
        alarm.timer = timer = threading.Timer(seconds, fire)
        timer.daemon = True
        timer.start()
    return 0
