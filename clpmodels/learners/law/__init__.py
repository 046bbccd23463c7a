"""First stages that predict the law of an ordered outcome, and not each cell by itself.

`adaptive` is a candidate for the default. It gives its own held-out predictions, and no trial if
the outcome has no order.
"""

from clpmodels.learners.law.candidates import adaptive, values

__all__ = ["adaptive", "values"]
