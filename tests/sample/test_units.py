"""Units are exactly the equal rows."""

import numpy as np
import pytest

from clpmodels.sample import units


@pytest.mark.parametrize("collide", [False, True])
@pytest.mark.parametrize(("n", "p", "n_keys"), [(0, 2, 1), (9, 0, 0), (50, 0, 2), (9000, 5, 1)])
def test_matches_a_dictionary(n, p, n_keys, collide, monkeypatch):
    if collide:
        monkeypatch.setattr(units, "_hash", lambda *_: np.zeros(n, dtype=np.uint64))
    rng = np.random.default_rng(0)
    exog = rng.choice([0.0, -0.0, 1.0, -1.0, np.nextafter(1, 2)], (n, p))
    keys = rng.integers(-1, 2, (n_keys, n))
    seen = {}
    expected = [seen.setdefault((*exog[i], *keys[:, i]), len(seen)) for i in range(n)]
    codes, first = units.collapse(exog, *keys)
    assert codes.tolist() == expected
    assert first.tolist() == [expected.index(code) for code in range(len(seen))]
