"""The states of the Jobs First designs, from earnings and welfare receipt."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clpmodels.designs._inputs import aligned, numbers
from clpmodels.exceptions import CLPError

#: Bin j holds earnings in (EDGES[j - 1], EDGES[j]] times the poverty line. Bin 8 is open.
EDGES = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.4)


def kline_tartari_states(
    earnings: ArrayLike, welfare: ArrayLike, poverty_line: ArrayLike, *, granular: bool = False
) -> pd.Series:
    """Each row's state in `kline_tartari`, such as ``"1p"``, or ``"b3p"`` if granular.

    A bin includes its upper edge, so earnings at the poverty line are in band 1 and bin b5.

    Parameters
    ----------
    earnings : Series or array
    welfare : Series or array
        1 or True on welfare, and 0 or False off it.
    poverty_line : Series, array or number
        In the units of `earnings`, and for the same period.
    granular : bool
        Use the bins b1 to b5, the fifths of the poverty line, and b6, b7 and b8, which run to 1.2
        times it, to 1.4 times it and beyond. Every `spec` accepts these states.

    Returns
    -------
    Series
        With the index of the first Series given. Other Series are matched to it by index. The
        state is missing wherever one of the three inputs is.

    Examples
    --------
    >>> from clpmodels import designs
    >>> earnings, welfare = [0, 600, 1000, 1500], [1, 1, 0, 0]
    >>> designs.kline_tartari_states(earnings, welfare, 1000).tolist()
    ['0p', '1p', '1n', '2n']
    >>> designs.kline_tartari_states(earnings, welfare, 1000, granular=True).tolist()
    ['0p', 'b3p', 'b5n', 'b8n']
    """
    columns = aligned({"earnings": earnings, "welfare": welfare, "poverty_line": poverty_line})
    earned, receipt, line = (numbers(column, name) for name, column in columns.items())
    if np.any(line == 0):
        raise CLPError("poverty_line has zeros. It must be positive, or missing.")
    if not np.all(np.isin(receipt, (0, 1)) | np.isnan(receipt)):
        raise CLPError("welfare must be 0 or 1. For amounts, give welfare > 0 where it is known.")
    # Rounding must not lift earnings that are on an edge over it. Stata stores single precision.
    dtypes = [str(columns[name].dtype).lower() for name in ("earnings", "poverty_line")]
    rounding = 2.5e-7 if {"float32", "float[pyarrow]"} & set(dtypes) else 1e-12
    bins = np.searchsorted(np.multiply(EDGES, 1 + rounding), earned / line)
    bands = ["0", *(f"b{j}" if granular else "1" if j <= 5 else "2" for j in range(1, 9))]
    labels = np.array([[band + "n", band + "p"] for band in bands], dtype=object)
    states = labels[bins, (receipt == 1).astype(int)]
    # Zero earnings need no poverty line, but keeping only those rows would select on the outcome.
    states[np.isnan(earned + receipt + line)] = None
    return pd.Series(states, columns["earnings"].index, name="state")
