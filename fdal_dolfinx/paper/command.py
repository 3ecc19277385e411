"""The subcommand `fdal paper`."""

from __future__ import annotations

import argparse
from pathlib import Path

from mpi4py import MPI

from fdal_dolfinx.paper.experiments import EXPERIMENTS, select
from fdal_dolfinx.paper.runner import run_experiments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the subcommand's arguments to its parser."""
    names = ", ".join(experiment.name for experiment in EXPERIMENTS)
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help=f"one of {names}; without -square or -disk, both (default: all experiments)",
    )
    parser.add_argument(
        "--max-level",
        type=int,
        default=2,
        metavar="N",
        help="the last level: 0 is the paper's first row, 7 its last in 2D (default: %(default)s)",
    )
    parser.add_argument(
        "--jump", type=float, help="run only the columns with this beta2, or ratio in elasticity"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results/paper"),
        metavar="DIR",
        help="the folder for JSON, Markdown and PNG files (default: %(default)s)",
    )
    parser.add_argument(
        "--resume", action="store_true", help="keep the runs in DIR, and make only the missing ones"
    )


def run(args: argparse.Namespace) -> int:
    """Run the experiments. A cell that does not converge is a result, so the status is still 0."""
    run_experiments(
        MPI.COMM_WORLD,
        select(args.name),
        args.max_level,
        args.output,
        resume=args.resume,
        jump=args.jump,
    )
    return 0
