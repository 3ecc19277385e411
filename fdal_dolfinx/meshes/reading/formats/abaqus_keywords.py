"""The Abaqus keywords that bear on the mesh, and their shortened forms."""

from __future__ import annotations

from collections.abc import Iterable

from fdal_dolfinx.errors import InputError

# Without spaces, which Abaqus ignores. Each keyword has the parameters that we look for.
PARAMETERS = {
    "INCLUDE": "INPUT",
    "PART": "NAME",
    "ENDPART": "",
    "ASSEMBLY": "",
    "ENDASSEMBLY": "",
    "INSTANCE": "NAME PART INSTANCE LIBRARY",
    "ENDINSTANCE": "",
    "SYSTEM": "",
    "NODE": "INPUT SYSTEM",
    "ELEMENT": "TYPE ELSET INPUT FILE OFFSET",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL",
    "SOLIDSECTION": "ELSET",
    "SHELLSECTION": "ELSET",
}
# These make or move nodes and elements.
GENERATORS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "IMPERFECTION", "SYMMETRICMODELGENERATION"),
)
# These change the mesh only when the analysis runs.
LATER_CHANGES = ("ADJUST", "MODELCHANGE")


def full_keyword(word: str) -> str:
    """The keyword that a word shortens; any other word comes back in upper case."""
    return _completed(word, [*PARAMETERS, *GENERATORS, *LATER_CHANGES])


def full_parameter(keyword: str, word: str) -> str:
    """The parameter of a keyword that a word shortens, likewise."""
    return _completed(word, PARAMETERS.get(keyword, "").split())


def _completed(word: str, choices: Iterable[str]) -> str:
    start = "".join(word.upper().split())
    matches = [choice for choice in choices if start and choice.startswith(start)]
    if start in matches or not matches:
        return start
    if len(matches) > 1:
        raise InputError(f"'{word.strip()}' could mean {' or '.join(matches)}; spell it out")
    return matches[0]
