"""`python -m toast_pairdiff.cli`, the same as `toast-pairdiff`."""

import sys

from . import main

if __name__ == "__main__":
    sys.exit(main())
