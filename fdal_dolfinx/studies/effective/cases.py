"""The load cases of a cell, and the constants that engineers read from its tensor."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_VOIGT_ORDER = {2: ["xx", "yy", "xy"], 3: ["xx", "yy", "zz", "yz", "xz", "xy"]}


@dataclass(frozen=True)
class LoadCases:
    """Unit mean gradients, or unit strains in Voigt's order. Tensors are (..., case, case)."""

    dim: int
    elastic: bool

    @property
    def names(self) -> list[str]:
        """The axis of each gradient, or the axes of each strain."""
        return _VOIGT_ORDER[self.dim] if self.elastic else list("xyz"[: self.dim])

    @property
    def gradients(self) -> NDArray:
        """As (case, component, axis)."""
        axes = np.eye(self.dim)
        if not self.elastic:
            return axes[:, None]
        dyads = np.array([np.outer(*axes[list(map("xyz".index, name))]) for name in self.names])
        return (dyads + dyads.mT) / 2

    @property
    def fluxes(self) -> NDArray:
        """The unit fluxes or stresses, in the same shape."""
        return np.ceil(self.gradients)

    def tensors(self, laws: NDArray) -> NDArray:
        """From samples of a bilinear form's density."""
        gradients = self.gradients
        pairs = np.einsum("ica,jeb->ceabij", gradients, gradients)
        return np.tensordot(laws[..., 1:, 1:], pairs, axes=4)

    @property
    def isotropic(self) -> dict[str, NDArray]:
        """The isotropic tensors that have one modulus of 1, and any other of 0."""
        gradients = self.gradients
        if not self.elastic:
            return {"conductivity": np.eye(self.dim)}
        traces = np.einsum("icc->i", gradients)
        bulk = np.outer(traces, traces)
        shear = 2 * (np.einsum("ica,jca->ij", gradients, gradients) - bulk / self.dim)
        return {"bulk": bulk, "shear": shear}

    def moduli(self, tensors: NDArray) -> dict[str, NDArray]:
        """The moduli of the tensors' means over all orientations."""
        weights = np.einsum("ica,ica->i", self.fluxes, self.fluxes)
        duals = {name: unit * np.outer(weights, weights) for name, unit in self.isotropic.items()}
        return {
            name: np.tensordot(tensors, duals[name]) / np.tensordot(unit, duals[name])
            for name, unit in self.isotropic.items()
        }

    def constants(self, tensor: NDArray) -> dict[str, float]:
        """The mean moduli; then the principal values, or the constants along the axes."""
        found = dict(self.moduli(tensor))
        if not self.elastic:
            principal = np.linalg.eigvalsh(tensor)[::-1]
            found.update({f"principal_{k}": value for k, value in enumerate(principal, start=1)})
            return {name: float(value) for name, value in found.items()}
        # A layer of pores leaves the tensor singular, and some moduli zero.
        values, directions = np.linalg.eigh(tensor)
        compliance = directions / np.maximum(values, 1e-15 * values[-1]) @ directions.T
        for case, name in enumerate(self.names):
            found[f"E_{name[0]}" if case < self.dim else f"G_{name}"] = 1 / compliance[case, case]
        for i, j in itertools.permutations(range(self.dim), 2):
            found[f"nu_{'xyz'[i]}{'xyz'[j]}"] = -compliance[i, j] / compliance[i, i]
        return {name: float(value) for name, value in found.items()}
