"""`python -m fsmcli` is `fsm`."""

import sys

from fsmcli.cli import main

if __name__ == "__main__":
    sys.exit(main())
