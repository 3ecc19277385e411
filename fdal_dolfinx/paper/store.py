"""An experiment's files. Each is replaced in one step, so that a stopped run leaves none broken."""

from __future__ import annotations

import json
from pathlib import Path

from fdal_dolfinx.errors import InputError
from fdal_dolfinx.output.files import replace_file
from fdal_dolfinx.paper import tables
from fdal_dolfinx.paper.experiments import Experiment
from fdal_dolfinx.paper.published import CITATION
from fdal_dolfinx.paper.tables import Rows


def save(folder: Path, experiment: Experiment, rows: Rows) -> None:
    """Write NAME.json and NAME.md."""
    data = {
        "experiment": experiment.name,
        "title": experiment.title,
        "paper": CITATION,
        "rows": [
            {
                "level": level,
                "cells": [
                    {
                        "column": column.label,
                        "run": column.run.key,
                        "ours": tables.ours(column, results[column.run.key]),
                        "published": column.published(level),
                        "agrees": tables.agrees(column, level, results[column.run.key]),
                    }
                    for column in experiment.columns
                    if column.run.key in results
                ],
                "runs": results,
            }
            for level, results in sorted(rows.items())
        ],
    }
    text = json.dumps(data, indent=1, ensure_ascii=False)
    replace_file(folder / f"{experiment.name}.json", f"{text}\n".encode())
    text = f"{tables.markdown(experiment, rows)}\nThe paper: {CITATION}.\n"
    replace_file(folder / f"{experiment.name}.md", text.encode())


def load(folder: Path, experiment: Experiment) -> Rows:
    """What `save` has written; nothing if there is no file."""
    path = folder / f"{experiment.name}.json"
    try:
        return {row["level"]: dict(row["runs"]) for row in json.loads(path.read_bytes())["rows"]}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Cannot resume from {path} ({error}). Remove it, or leave out --resume."
        ) from error
