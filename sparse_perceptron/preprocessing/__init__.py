"""From a data frame to a model's inputs and labels: what kind each column is, and how it is encoded."""
