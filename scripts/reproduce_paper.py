"""Redraw the paper's figures; see --help."""

from figures import main

if __name__ == "__main__":
    main()
