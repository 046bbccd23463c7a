"""First stages that predict the law of an ordered outcome, and not each cell by itself.

`adaptive` and `quantile_forest` are candidates for the default. Each gives its own held-out
predictions, and gives no trial if the outcome has no order.
"""

from clpmodels.learners.law.candidates import adaptive, quantile_forest, values

__all__ = ["adaptive", "quantile_forest", "values"]
