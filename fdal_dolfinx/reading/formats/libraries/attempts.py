"""Lets the child process say what it does, and try what may fail without lasting harm."""

from __future__ import annotations

import math
import multiprocessing
import os
import resource
import signal
import threading
import time
from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")


class Failure(Exception):
    """An attempt that raised an error, crashed or took too long."""


class TooSlow(Failure):
    """An attempt that took too long."""


def announce(stage: str) -> None:
    """Tell the parent what the work has come to."""
    print(f"\nStage: {stage}", flush=True)


def allow(seconds: float) -> None:
    """Give the running attempt so much more processor time, in place of what it has left."""
    hard = resource.getrlimit(resource.RLIMIT_CPU)[1]
    limit = math.ceil(time.process_time() + seconds)
    unlimited = hard == resource.RLIM_INFINITY
    resource.setrlimit(resource.RLIMIT_CPU, (limit if unlimited else min(limit, hard), hard))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def attempt(work: Callable[[], _T]) -> _T:
    """The result of the work, done in a copy of this process. It may call `allow`.

    After an error Gmsh makes no more cells, and on some shapes it crashes or never ends. The copy
    takes all that with it, so that the next attempt starts from the same model.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run() -> None:
        receiver.close()
        threading.Thread(target=_end_with_parent, daemon=True).start()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        try:
            sender.send(work())
        except MemoryError as error:
            sender.send(error)
        except Exception as error:
            sender.send(Failure(str(error).strip() or "it gives no reason"))

    process = context.Process(target=run)
    process.start()
    sender.close()
    with receiver:
        try:
            outcome: _T | Exception = receiver.recv()
        except (EOFError, OSError):
            process.join()
            if process.exitcode == -signal.SIGKILL:
                raise MemoryError("it was killed") from None
            slow = process.exitcode == -signal.SIGXCPU
            outcome = TooSlow("it does not finish") if slow else Failure("it crashes")
    process.join()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
