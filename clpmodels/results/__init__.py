"""Results: labels on the arrays of a fit, with the work handed to `estimate` and `report`."""

from clpmodels.results.output import CLPResults

__all__ = ["CLPResults"]
