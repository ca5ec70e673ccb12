"""Sweeps, their sharding over ranks, and plots."""
