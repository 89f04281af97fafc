"""`python -m neus_jax` is the `neus` command."""

import sys

from neus_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
