"""What statsmodels' ``summary_col`` needs beyond the public results."""

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from clpmodels.problem.target import SIDES
from clpmodels.record import Record


def names_of(record: Record) -> SimpleNamespace:
    """A model's ``data``, from which ``summary_col`` reads the names of the estimates."""
    return SimpleNamespace(param_names=[f"{name} {s}" for name in record.stated for s in SIDES])


def named_model(model: Any, record: Record) -> Any:
    """The model, or a shallow copy of it if its last fit had other targets than `record`."""
    if model is None:
        return SimpleNamespace(endog_names=record.description.outcome, data=names_of(record))
    if model.data != names_of(record):
        model = copy.copy(model)
        model.data = names_of(record)
    return model


class Intervals(pd.DataFrame):
    """A frame of intervals, with a row for each target.

    ``summary_col`` stacks the intervals beside `params`, which has two rows for each target, and
    then discards them. For that one operation each interval is repeated.
    """

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        def plain(value: Any) -> Any:
            if isinstance(value, list | tuple):
                return type(value)(plain(part) for part in value)
            return pd.DataFrame(value) if isinstance(value, Intervals) else value

        if function is np.hstack and len(args[0]) == 2 and len(args[0][0]) == 2 * len(self):
            return np.hstack([args[0][0], np.repeat(self.to_numpy(), 2, axis=0)])
        return function(*plain(args), **{key: plain(value) for key, value in kwargs.items()})
