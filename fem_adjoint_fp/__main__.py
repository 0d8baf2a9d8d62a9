"""`python -m fem_adjoint_fp` is the command `fem-adjoint-fp`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
