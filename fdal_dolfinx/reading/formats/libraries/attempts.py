"""Lets the child process say what it does, and try what may fail without lasting harm."""

from __future__ import annotations

import math
import multiprocessing
import resource
import signal
from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")


class Failure(Exception):
    """An attempt that raised an error, crashed or took too long."""


def announce(stage: str) -> None:
    """Tell the parent what the work has come to."""
    print(f"\nStage: {stage}", flush=True)


def attempt(work: Callable[[], _T], seconds: float | None = None) -> _T:
    """The result of the work, done in a copy of this process within so much processor time.

    After an error Gmsh makes no more cells, and on some shapes it crashes or never ends. The copy
    takes all that with it, so that the next attempt starts from the same model.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run() -> None:
        receiver.close()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        allowed, hard = resource.getrlimit(resource.RLIMIT_CPU)
        if seconds and (allowed == resource.RLIM_INFINITY or seconds < allowed):
            resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(seconds), hard))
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
            outcome = Failure("it does not finish" if slow else "it crashes")
    process.join()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
