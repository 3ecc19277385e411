"""The least β₂/β at which a soft body is accepted, by mesh ratio; found by bisection."""

from robustness_cases import block, box, comm

import fdal_dolfinx as fdal


def accepted(meshes, ratio, element):
    try:
        with fdal.diffusion(*meshes, beta2=ratio, f=1, element=element) as problem:
            problem.solve()
    except fdal.InputError:
        return False
    return True


def limit(meshes, element):
    low, high = 0.0, 1.0
    for _ in range(8):
        middle = (low + high) / 2
        low, high = (low, middle) if accepted(meshes, middle, element) else (middle, high)
    return high


if __name__ == "__main__":
    for element in ("Q1-Q1-Q1", "Q1-Q1B-Q0", "Q2-Q2-Q0"):
        limits = {12 / n: limit((box(32), block(n)), element) for n in (3, 6, 12, 24, 48)}
        if comm.rank == 0:
            print(element, *(f"h₂/h = {r:g}: {value:.2f}" for r, value in limits.items()), sep="  ")
