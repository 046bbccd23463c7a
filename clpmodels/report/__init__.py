"""Tables and plots of results. They read the arrays of a fit, and never its data."""
