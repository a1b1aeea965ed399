"""What threads need in order to share a Dataset."""

import os
import threading


class Lock:
    """A re-entrant lock that is free in a forked process and in a copy, whoever held it."""

    def __init__(self) -> None:
        self._of_process: dict[int, threading.RLock] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()

    def __enter__(self) -> None:
        self._of_process.setdefault(os.getpid(), threading.RLock()).acquire()

    def __exit__(self, *exception: object) -> None:
        if (lock := self._of_process.get(os.getpid())) is not None:
            lock.release()


def is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
