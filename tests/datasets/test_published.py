import numpy as np

from clpmodels.datasets import kline_tartari_shares


def test_table_is_states_by_arms():
    shares = kline_tartari_shares()
    assert list(shares.index) == ["0n", "1n", "2n", "0p", "1p", "2p"]
    assert list(shares.columns) == [0, 1]
    np.testing.assert_allclose(shares.sum(), 1, rtol=0, atol=2e-8)


def test_table_gives_the_published_take_up_of_work():
    idle = kline_tartari_shares().loc[["0n", "0p"]].sum()
    assert round(1 - idle[1] / idle[0], 3) == 0.167
