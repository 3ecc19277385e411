"""The tests of the release stay as they were written."""

import hashlib
from pathlib import Path

FOLDER = Path(__file__).parent / "released"
CHECKSUM = "3a7d4e94dfb82692deabf5800b2fd73e533b172330e665df1c23a2ca503d47f1"


def test_released_tests_are_untouched():
    names = sorted(p.relative_to(FOLDER).as_posix() for p in FOLDER.rglob("*") if p.is_file())
    digest = hashlib.sha256()
    for name in names:
        # Caches and editors' hidden files are not ours, and Git may convert line ends.
        if not any(part.startswith((".", "__pycache__")) for part in name.split("/")):
            content = (FOLDER / name).read_bytes().replace(b"\r\n", b"\n")
            digest.update(name.encode() + b"\0" + hashlib.sha256(content).digest())
    assert digest.hexdigest() == CHECKSUM, (
        "tests/released/ has changed. Restore it, and fix the library instead; see its README.md."
    )
