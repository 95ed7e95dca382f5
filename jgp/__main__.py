"""`python -m jgp` is the jgp command."""

import sys

from jgp.cli import main

if __name__ == "__main__":
    sys.exit(main())
