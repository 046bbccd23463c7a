"""From a data frame and a formula to checked arrays, units and folds."""
