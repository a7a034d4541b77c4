"""The entry point of `python -m paper_repro`."""

import sys

from paper_repro.command import main

if __name__ == "__main__":
    sys.exit(main())
