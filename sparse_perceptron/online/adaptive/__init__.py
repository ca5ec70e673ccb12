"""The logistic rule's back ends. Its state lives in slots, one for each input that has been seen.

`slots` holds the state, `scaling` turns raw rows into a lesson, and `kernel` or `reference` learns that.
"""
