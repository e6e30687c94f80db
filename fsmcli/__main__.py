"""`python -m fsmcli` runs the `fsm` command."""

import sys

from fsmcli.cli import main

if __name__ == "__main__":
    sys.exit(main())
