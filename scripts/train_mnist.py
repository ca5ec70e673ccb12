"""`sparse-perceptron train --dataset mnist`, with the same flags."""

import sys

from sparse_perceptron.cli import main

if __name__ == "__main__":
    sys.argv[1:1] = ["train", "--dataset", "mnist"]
    sys.exit(main())
