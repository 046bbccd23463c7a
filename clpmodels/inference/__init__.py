"""How far the ends may be off: intervals, tests, sensitivity and diagnostics."""
