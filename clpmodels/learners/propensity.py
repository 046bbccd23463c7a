"""The default model of a propensity: a logit, with the curves and products that the data call for.

Terms are added in steps, as in Imbens and Rubin (2015, chapter 13), but by score tests, which need
no fit for each term. Where none is clearly needed, the model is the plain logit.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from clpmodels._typing import Floats
from clpmodels.learners.law.terms import STRAIGHT, Bends, Terms
from clpmodels.learners.logit import logit
from clpmodels.learners.selection import Stage, alone
from clpmodels.learners.training import Predictor, Training

#: The number of searches, and the most products that are kept.
SEARCHES, MOST_PRODUCTS = 2, 20


def default_propensity() -> Stage:
    return Stage("flexible logit", {"flexible logit": partial(alone, flexible_logit)})


def flexible_logit(train: Training) -> Predictor:
    """Fit a logit, add the terms that go with its residuals, and fit again."""
    terms, bends, predict = Terms(train), STRAIGHT, logit(train)
    for _ in range(SEARCHES if terms.x.shape[1] else 0):
        found = _with_more(bends, terms, train, train.response - predict(train.exog))
        if len(found) == len(bends):
            break
        bends, predict = found, _bent_logit(train, terms, found)
    return predict


def _with_more(bends: Bends, terms: Terms, train: Training, residuals: Floats) -> Bends:
    """These terms, and those that the (m, arms) residuals call for."""
    weight, shares = train.weight[:, None], train.shares()
    strength = np.abs(terms.x.T @ (weight * (train.response - shares))).max(axis=1)
    # The residuals of two arms mirror each other.
    scores = (weight * residuals).T[1 if len(shares) == 2 else 0 :]
    found = [bends, *(terms.promising(terms.x, row, strength) for row in scores if row.any())]
    pairs = np.sort(np.vstack([each.pairs for each in found]))
    first = np.sort(np.unique(pairs, axis=0, return_index=True)[1])
    return Bends(
        np.unique(np.hstack([each.curved for each in found])), pairs[first[:MOST_PRODUCTS]]
    )


def _bent_logit(train: Training, terms: Terms, bends: Bends) -> Predictor:
    def widened(exog: Floats) -> Floats:
        return np.hstack([exog, terms.bent(terms.standardised(exog), bends)])

    predict = logit(replace(train, exog=widened(train.exog), names=()))
    return lambda exog: predict(widened(exog))
