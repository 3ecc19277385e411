"""The tests of each release stay as they were written."""

import hashlib
from pathlib import Path

import pytest

CHECKSUMS = {
    "released": "3a7d4e94dfb82692deabf5800b2fd73e533b172330e665df1c23a2ca503d47f1",
    "released_0241855": "6d14552ebd97598d289eeb4da839367095ec346d09820587dc6b866c5bb75095",
}


@pytest.mark.parametrize("release", CHECKSUMS)
def test_released_tests_are_untouched(release):
    folder = Path(__file__).parents[1] / release
    names = sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())
    digest = hashlib.sha256()
    for name in names:
        # Caches and editors' hidden files are not ours, and Git may convert line ends.
        if not any(part.startswith((".", "__pycache__")) for part in name.split("/")):
            content = (folder / name).read_bytes().replace(b"\r\n", b"\n")
            digest.update(name.encode() + b"\0" + hashlib.sha256(content).digest())
    assert digest.hexdigest() == CHECKSUMS[release], (
        f"tests/{release}/ has changed. Restore it, and fix the library instead; see its README.md."
    )
