"""`python -m fdal_dolfinx` is the command `fdal`."""

import sys

from fdal_dolfinx.cli import main

if __name__ == "__main__":
    sys.exit(main())
