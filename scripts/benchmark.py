"""Measure speed, memory and accuracy beside the peers; see --help."""

from benchmarks import main

if __name__ == "__main__":
    main()
