"""Figures from published studies."""

import pandas as pd


def kline_tartari_shares() -> pd.DataFrame:
    """The share of person-quarters in each state of the Jobs First experiment.

    A state is earnings (0 none, 1 up to the poverty line, 2 above it) and welfare (n off,
    p on). The sample has 4,641 women and 29,662 person-quarters.

    Returns
    -------
    DataFrame
        States by arms. Arm 0 is AFDC and arm 1 is Jobs First.

    References
    ----------
    Kline, P. and Tartari, M. (2016). Bounding the labor supply responses to a randomized
    welfare experiment: a revealed preference approach. American Economic Review, 106(4).
    Table 4, as recomputed to eight decimals by Khandamiryan and Semenova.

    Examples
    --------
    >>> kline_tartari_shares().round(3)
    arm        0      1
    state
    0n     0.135  0.128
    1n     0.126  0.078
    2n     0.096  0.069
    0p     0.449  0.359
    1p     0.184  0.343
    2p     0.009  0.023
    """
    shares = {
        "0n": (0.13530746, 0.12783677),
        "1n": (0.12638484, 0.07809664),
        "2n": (0.09635968, 0.06934022),
        "0p": (0.44902474, 0.35871340),
        "1p": (0.18390587, 0.34314093),
        "2p": (0.00901742, 0.02287205),
    }
    return pd.DataFrame(
        list(shares.values()),
        index=pd.Index(list(shares), name="state"),
        columns=pd.Index([0, 1], name="arm"),
    )
