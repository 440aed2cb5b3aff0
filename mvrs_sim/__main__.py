"""Starts the command `python -m mvrs_sim`."""

import sys

if __name__ == "__main__":
    try:
        from mvrs_sim.cli.study import main

        main()
    except KeyboardInterrupt:  # while the command was still loading
        sys.exit(130)
