"""The logistic rule, whole. Its state lives in slots, one for each input that has been seen.

`slots` holds the state, `scaling` standardises raw rows, and `kernel` or `reference` learns them.
"""
