"""What a fit returns, and the table that sets several side by side."""

from clpmodels.results.results import CLPResults, fitted, record_of

__all__ = ["CLPResults", "fitted", "record_of"]
