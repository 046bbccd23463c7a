"""How far the bounds may be off: intervals, tests, sensitivity and diagnostics."""
