"""Latent classes: β(x) = Σ_c g_c(x) β_c, with a penalised logit gate g and free type shares β_c.

A row's likelihood is its entry of A β(x), so predictions are always feasible, and all arms and
states share the gate.
"""

from functools import partial

import numpy as np
from scipy.linalg import helmert

from clpmodels._typing import Floats
from clpmodels.learners.selection import INNER_FOLDS, Trial, stacking_weights
from clpmodels.learners.solvers.index_model import IndexModel, index_model
from clpmodels.learners.solvers.links import Mixture
from clpmodels.learners.training import Predictor, Training

CLASSES = (2, 4)
#: Beyond this many units a random subset is used, as more would no longer move the duals.
MOST_UNITS = 50_000


def latent(train: Training) -> Predictor:
    """Average a small and a larger model, by their held-out errors."""
    units, fold = train.at_most(MOST_UNITS).split(INNER_FOLDS)
    fitted = {str(count): classes(units, count) for count in CLASSES}
    trials = {name: Trial(np.empty(0), model.held_out(fold)) for name, model in fitted.items()}
    weights = stacking_weights(units, trials, 1.0) + 1e-12
    # The weights sum to one, as the pooled shares, unlike the models', may lie outside the cone.
    models = list(zip(weights / weights.sum(), fitted.values(), strict=True))

    def predict(exog: Floats) -> Floats:
        return np.sum([weight * model(exog) for weight, model in models], axis=0)

    return predict


def classes(train: Training, count: int) -> IndexModel:
    """The model with `count` classes. They start at the corners of a simplex of indices."""
    corners = np.ones((1, 1)) if count == 2 else helmert(count).T
    return index_model(train, partial(Mixture, classes=count), 1.5 * corners)
