"""Designs and targets: A, q and their names."""
