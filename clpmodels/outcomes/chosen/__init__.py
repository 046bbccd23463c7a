"""Outcomes of people who chose their arm. Their bounds are formulas that hold the propensity."""
