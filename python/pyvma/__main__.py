"""Runs the command line as `python -m pyvma`."""

from pyvma._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
