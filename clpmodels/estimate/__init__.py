"""From checked arrays to signals, duals and the ends of bounds."""
