"""Runs the command line as `python -m trialpace`."""

from trialpace.cli.app import main

if __name__ == "__main__":
    main()
