"""Applies a stored encoder: from a data frame to a model's inputs and labels."""
