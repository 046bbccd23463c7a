"""Latent classes: β(x) = Σ_c g_c(x) β_c, with a penalised logit gate g and free type shares β_c.

A row's likelihood is its entry of A β(x), so predictions are always feasible, and all arms and
states share the gate.
"""

from functools import partial

import numpy as np
from scipy.linalg import helmert

from clpmodels._typing import Floats
from clpmodels.learners.selection import INNER_FOLDS, Trial, held_out, stacking_weights
from clpmodels.learners.solvers.index_model import index_model
from clpmodels.learners.solvers.links import Mixture
from clpmodels.learners.training import Predictor, Training

CLASSES = (2, 4)


def latent(train: Training) -> Predictor:
    """Average a small and a larger model, by their held-out errors."""
    learners = {str(count): partial(classes, count=count) for count in CLASSES}
    trials = {name: Trial(np.empty(0), held_out(fit, train)) for name, fit in learners.items()}
    weights = stacking_weights(train.split(INNER_FOLDS)[0], trials, 1.0) + 1e-12
    # The weights sum to one, as the pooled shares, unlike the models', may lie outside the cone.
    weights = weights / weights.sum()
    models = [(w, fit(train)) for w, fit in zip(weights, learners.values(), strict=True)]

    def predict(exog: Floats) -> Floats:
        return np.sum([weight * model(exog) for weight, model in models], axis=0)

    return predict


def classes(train: Training, count: int) -> Predictor:
    """The model with `count` classes. They start at the corners of a simplex of indices."""
    corners = np.ones((1, 1)) if count == 2 else helmert(count).T
    return index_model(train, partial(Mixture, classes=count), 1.5 * corners)
