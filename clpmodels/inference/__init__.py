"""Intervals and tests. Arrays only."""
