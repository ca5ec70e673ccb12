"""The values that settings may take, where `--help` can read them without torch."""

BALANCES = ("sample", "rate", "none")
STREAM_BALANCES = ("rate", "none")
LOSSES = ("softmax", "sigmoid", "squared")
COUNTS = ("examples", "updates")
BACKENDS = ("auto", "torch", "numba", "triton")
DEFAULT_STEPS = 1_000_000
MAX_WEIGHTS = 2**28  # in a dense weight matrix
MAX_LOGISTIC_INPUTS = 2**31 - 1
