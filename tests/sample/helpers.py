"""A clean frame, and ways to read and compare samples."""

import dataclasses

import numpy as np
import pandas as pd
import patsy

from clpmodels.sample.read import read_formula


def clean(n=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.choice([0.1, 0.2, 1.5], n),
            "state": rng.choice(["0n", "1p", "2n"], n).astype(object),
            "D": rng.integers(2, size=n),
            "age": rng.integers(18, 65, n),
            "x": rng.normal(size=n).round(3),
            "z": rng.uniform(1, 2, n).round(3),
            "flag": rng.integers(2, size=n),
            "site": rng.choice(["north", "south", "east"], n).astype(object),
            "id": rng.integers(100, 120, n),
            "w": rng.uniform(0.5, 2, n).round(2),
        }
    )


def read(formula, data, subset=None, **options):
    options.setdefault("treatment", "D")
    return read_formula(formula, data, subset, eval_env=patsy.EvalEnvironment.capture(1), **options)


def assert_same(got, expected):
    for field in dataclasses.fields(got):
        a, b = getattr(got, field.name), getattr(expected, field.name)
        if field.name in ("frame", "index"):
            continue
        if isinstance(b, pd.Series):
            pd.testing.assert_series_equal(a, b, check_exact=True)
        elif field.name == "parts":
            for one, other in zip(a, b, strict=True):
                pd.testing.assert_series_equal(one, other, check_exact=True)
        elif isinstance(b, np.ndarray):
            np.testing.assert_array_equal(a, b, err_msg=field.name, strict=True)
        elif isinstance(b, dict):
            np.testing.assert_equal(a, b, err_msg=field.name)
        else:
            assert a == b, field.name
