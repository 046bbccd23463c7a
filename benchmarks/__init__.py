"""Measurements of speed, tightness and coverage. They are not installed with the package."""
