"""`python -m jaxflow`."""

import sys

from jaxflow.cli import main

if __name__ == "__main__":
    sys.exit(main())
