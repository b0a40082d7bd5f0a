"""``python -m irtd_jax`` is the ``irtd`` command."""

import sys

from irtd_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
