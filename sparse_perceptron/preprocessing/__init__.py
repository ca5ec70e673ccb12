"""From the raw columns of a data frame to a model's inputs: what kind each is, and how it is encoded."""
