"""From a fit to its duals, and the ends of bounds."""
