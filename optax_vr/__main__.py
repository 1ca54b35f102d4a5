"""`python -m optax_vr`."""

import sys

from optax_vr._cli import main

if __name__ == "__main__":
    sys.exit(main())
