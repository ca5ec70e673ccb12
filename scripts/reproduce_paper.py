"""Redraw the paper's figures; see --help."""

from sparse_perceptron.experiments.paper import main

if __name__ == "__main__":
    main()
