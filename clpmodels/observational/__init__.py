"""Designs in which people choose their arm, so that a bound holds the propensity."""
