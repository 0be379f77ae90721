"""``python -m bayesfrail.cli``, where the ``bayesfrail`` script is not on the path."""

import sys

from bayesfrail.cli import main

if __name__ == "__main__":
    sys.exit(main())
