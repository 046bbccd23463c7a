"""Covariate-assisted bounds on partially identified parameters."""
