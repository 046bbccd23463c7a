"""From a fit to its duals, and the bounds."""
