"""The child process. Its arguments are a module, the file for it, and a file for the answer."""

import importlib
import pickle
import sys
from pathlib import Path


def _outcome(name: str, argument: str) -> tuple[str, object]:
    try:
        module = importlib.import_module(name)
    except (ImportError, OSError) as error:
        return "unloadable", str(error)
    try:
        return "done", module.main(Path(argument))
    except MemoryError as error:
        return "too large", str(error)
    except Exception as error:
        return "failed", str(error).replace(argument, Path(argument).name)


if __name__ == "__main__":
    Path(sys.argv[3]).write_bytes(pickle.dumps(_outcome(*sys.argv[1:3])))
