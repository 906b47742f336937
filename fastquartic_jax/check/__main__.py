"""Check and time the solver on this device."""

import argparse
import sys

from . import check_device

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m fastquartic_jax.check", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small problems, in float32")
    sys.exit(0 if check_device(parser.parse_args().quick) else 1)
