"""What statsmodels' ``summary_col`` needs beyond the public results."""

from typing import Any

import numpy as np
import pandas as pd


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
