"""From checked rows to signals and out-of-fold predictions."""
