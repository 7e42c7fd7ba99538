"""Run the command line as `python -m pymor_flcure`."""

import sys

from pymor_flcure.cli import main

# pyMOR imports every module of a package when it lists or saves the defaults.
if __name__ == '__main__':
    sys.exit(main())
