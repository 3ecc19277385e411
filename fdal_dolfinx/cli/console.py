"""What the command and the demos print, once for all ranks, and how they fail."""

from __future__ import annotations

import os
import re
import sys
import time
import traceback
from typing import Any

from fdal_dolfinx.errors import FdalError
from fdal_dolfinx.support import environment

# A launcher drops the output that it has not forwarded when an abort reaches it, and MPI has no
# call that waits for the forwarding.
_SECONDS_TO_FORWARD_OUTPUT = 2.0


class UsageError(FdalError):
    """A command line that cannot be understood."""


def _world() -> Any:
    """MPI's world, or None where MPI cannot be loaded."""
    return getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)


def say(text: str, *, error: bool = False) -> None:
    """Print at once, on the first rank only."""
    if _world() is None or _world().rank == 0:
        print(text, file=sys.stderr if error else sys.stdout, flush=True)


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Stands in for `warnings.showwarning`, without the source line."""
    say(f"warning: {_one_line(str(message))}", error=True)


def require_dolfinx() -> None:
    """Load DOLFINx, or raise the advice on installing it as one of our errors."""
    try:
        environment.require()
    except ImportError as error:
        raise FdalError(str(error)) from error


def fail(error: BaseException) -> int:
    """Print an error in one line, and return the exit status."""
    if os.environ.get("FDAL_TRACEBACK"):
        traceback.print_exception(error)
    if isinstance(error, FdalError):
        say(f"error: {_one_line(str(error))}", error=True)
        if _world() is not None:
            # The launcher may kill the first rank as soon as another one exits.
            _world().barrier()
        return 2 if isinstance(error, UsageError) else 1

    status, text = 1, f"{type(error).__name__}: {error} (FDAL_TRACEBACK=1 shows where)"
    if isinstance(error, KeyboardInterrupt):
        status, text = 130, "interrupted"
    elif isinstance(error, MemoryError):
        text = "out of memory. Use coarser meshes, or ranks on more machines."
    print(f"error: {_one_line(text)}", file=sys.stderr, flush=True)
    # Any other exception may be this rank's alone, and the rest would wait for ever.
    if _world() is not None and _world().size > 1:
        time.sleep(_SECONDS_TO_FORWARD_OUTPUT)
        _world().Abort(status)
    return status


def _one_line(text: str) -> str:
    return " ".join(re.sub(r"(?<![.:\s])\n", "; ", text.strip()).split())
