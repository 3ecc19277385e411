"""The library's exceptions. Each is raised on every rank of the communicator."""


class FdalError(Exception):
    """Base of the errors whose message names a cause and a remedy."""


class InputError(FdalError, ValueError):
    """A mesh, file, coefficient or option that cannot be used."""


class SolverError(FdalError, RuntimeError):
    """A solve that did not converge, or a factorisation that failed."""


class SharpMethodError(InputError):
    """Meshes or forms that FD-DLM takes, but the sharp method does not.

    Attributes:
        reason: The message without its remedy, for a caller that goes on with FD-DLM.
    """

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(f"{reason}. {remedy}" if remedy else reason)
        self.reason = reason


class Unresolved(str):
    """A report's warning of a body too thin for the grid. Two grids can agree on a wrong field."""


class Locking(str):
    """A report's warning of a nearly incompressible material, whose stresses cannot be trusted."""
