"""Small simulated experiments, and readers of what a report prints."""

import csv
import io
import unicodedata
import warnings

import numpy as np
import pandas as pd

from clpmodels import CLP, CLPWarning, Design, Target

LABELS = [
    "=SUM(A1:A2)",
    "-1+2",
    ' +a, "b"',
    "<b>bold</b> & co",
    r"50% of $x_1$ \undefined{#~^}",
    "[first]\nsecond",
    "$5 to $^10",
    "β ≥ λ for café",
    "long " * 30,
    "W" * 90,
]


def experiment(chance, n=3000, seed=0, propensity=0.5):
    """A binary outcome with P(y = 1) = chance(x, d), where x is -1 or 1."""
    rng = np.random.default_rng(seed)
    x = rng.choice([-1.0, 1.0], n)
    e = propensity(x) if callable(propensity) else np.full(n, propensity)
    d = (rng.random(n) < e).astype(int)
    y = (rng.random(n) < chance(x, d)).astype(int)
    return pd.DataFrame({"y": y, "d": d, "x": x, "noise": rng.normal(size=n), "e": e})


def fit(data, formula="y ~ x", design="frechet_hoeffding", stage="logit", model=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CLPWarning)
        made = CLP.from_formula(formula, data, treatment="d", design=design, **model or {})
        return made.fit(stage, **options)


def crossed():
    """Signals outside the cone, where the ends cross."""
    signals = np.random.default_rng(0).normal([-0.2, 0.5], 0.01, (200, 2))
    model = CLP.from_signals(signals, design=Design([[1, 1, 0], [0, 1, 1]]))
    targets = {"middle": Target([-1, 1, 0]), "last": Target([0, 0, 1])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CLPWarning)
        return model.fit("none", targets=targets)


def notes(results):
    return results.summary().extra_txt


def widest(text):
    def columns(line):
        return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in line)

    return max(map(columns, str(text).splitlines()))


def sheet(report):
    """The CSV's rows: quoted cells as text, and the others as numbers."""
    return list(csv.reader(io.StringIO(report.as_csv()), quoting=csv.QUOTE_NONNUMERIC))


def printed(report, label):
    """The words that follow a label on its line of the text."""
    line = next(line for line in report.as_text().splitlines() if line.startswith(label + " "))
    return line[len(label) :].split()
