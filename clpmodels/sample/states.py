"""From the labels in a column to the numbers of arms and states."""

from collections.abc import Iterable, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Ints
from clpmodels.exceptions import CLPError, listing
from clpmodels.labels import locate, plain
from clpmodels.sample import columns
from clpmodels.sample.text import yes_no


def ordered_codes(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Each row's code (-1 where missing), and the labels that occur, in order if they have one."""
    codes, labels = pd.factorize(column, sort=True)
    return np.asarray(codes), [plain(label) for label in labels]


def orders_itself(column: pd.Series) -> bool:
    """Numbers, booleans and ordered categoricals do."""
    return columns.is_ordered(column) or not columns.is_categorical(column)


def encode_order(
    column: pd.Series, given: Sequence[Any] | None, named: Sequence[Any] = (), remedy: str = ""
) -> tuple[Ints, list[Any]]:
    """Each row's position among ordered labels, such as the arms, and those labels.

    The order is `given`, or else the design's own `named` one if the data use those names, or
    else the column's own, or else no before yes. The alphabet is never used.
    """
    codes, labels = ordered_codes(column)
    if given is not None:
        if isinstance(given, str | Set) or not isinstance(given, Iterable):
            raise CLPError(f"arms={given!r} gives no order. List the labels, control first.")
        order = list(plain(list(given)))
    elif named and -1 not in locate(labels, named):
        order = list(named)
    elif orders_itself(column):
        order = labels
    elif (answers := yes_no(labels)) in ([0, 1], [1, 0]):
        order = [labels[i] for i in answers]
    else:
        raise CLPError(
            f"The order of the labels in {column.name!r} is unknown: {listing(labels)}. {remedy}"
        )
    where = locate(labels, order)
    if -1 in where or len(set(order)) < len(order):
        raise CLPError(
            f"Column {column.name!r} holds {listing(labels)}, but arms= lists {listing(order)}. "
            "List each label once, or leave rows out with subset=."
        )
    return np.array(where)[codes], order
