"""Why the paper's preconditioners work: the eigenvalues of the preconditioned matrix.

The augmented Lagrangian preconditioner leaves real eigenvalues in (0, 1], which move towards 1 as
γ grows, whatever the jump. The modified one is cheaper, and pays with a single outlier.
"""

import io
import json
import sys
from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

import fdal_dolfinx as fdal
from fdal_dolfinx.cli import console
from fdal_dolfinx.cli.arguments import Parser, number, whole_number
from fdal_dolfinx.output.files import replace_file
from fdal_dolfinx.parallel import fail_together
from fdal_dolfinx.solvers.spectra import al_spectrum, mal_spectrum

comm = MPI.COMM_WORLD


def compute(level, beta2):
    """The spectra by name. The matrices are dense, so the meshes must be small."""
    background = fdal.box_mesh(comm, [-1, -1], [1, 1], 16 * 2**level)
    body = fdal.box_mesh(comm, [-0.14, -0.14], [0.44, 0.44], 4 * 2**level)
    spectra = {}
    with fdal.diffusion(background, body, beta2=beta2, quadrature_degree=3) as problem:
        # Nothing is solved: the assembled blocks A, A2, C, C2 and M are all that is needed.
        blocks = problem.blocks
        for gamma in (1, 10, 100):
            spectra[f"AL, γ = {gamma}"] = al_spectrum(blocks, gamma)
        for gamma1, gamma2 in ((1, 1e-1), (10, 1e-2), (100, 1e-3)):
            spectra[f"MAL, γ₁ = {gamma1}, γ₂ = {gamma2}"] = mal_spectrum(blocks, gamma1, gamma2)
    return spectra


def picture(spectra):
    """A PNG with one row of real parts for each spectrum."""
    figure, png = Figure(figsize=(8, 3), layout="constrained"), io.BytesIO()
    axes = figure.subplots()
    for name, values in spectra.items():
        axes.plot(values.real, [name] * len(values), "|", markersize=12)
    axes.set(xscale="log", xlabel="real part of the eigenvalues")
    axes.invert_yaxis()
    figure.savefig(png, format="png")
    return png.getvalue()


def main():
    parser = Parser(description=__doc__)
    parser.add_argument("--level", type=whole_number(0), default=1, help="0, 1 (default) or 2")
    parser.add_argument("--beta2", type=number, default=100.0, help="the body's conductivity")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the table as JSON")
    parser.add_argument("--output", type=Path, metavar="DIR", help="write spectra.png there")
    args = parser.parse_with_petsc_options(sys.argv[1:])

    spectra, table = compute(args.level, args.beta2), {}
    console.say(f"{'':26} {'least':>8} {'greatest':>9} {'imaginary':>10} {'equal to 1':>12}")
    for name, values in spectra.items():
        # Every rank has every eigenvalue, ordered by real part.
        least, greatest = values[[0, -1]].real
        imaginary, ones = abs(values.imag).max(), int((abs(values - 1) < 1e-8).sum())
        table[name] = {"least": least, "greatest": greatest, "imaginary": imaginary, "ones": ones}
        console.say(
            f"{name:26} {least:8.4f} {greatest:9.4f} {imaginary:10.1e} {ones:4} of {len(values)}"
        )

    with fail_together(comm):
        if args.json and comm.rank == 0:
            replace_file(args.json, json.dumps(table, indent=1, ensure_ascii=False).encode())
            print(f"Wrote {args.json}.")
        if args.output and comm.rank == 0:
            replace_file(args.output / "spectra.png", picture(spectra))
            print(f"Wrote {args.output / 'spectra.png'}.")


try:
    main()
except fdal.FdalError as error:
    sys.exit(console.fail(error))
