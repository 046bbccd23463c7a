"""The plug-in ℓ1 logit beside scikit-learn's liblinear, for each arm, state and fold.

Our time covers the whole first stage: standardising, and every update of the loadings. The peer is
handed our final penalties and the same collapsed, standardised data, and only its one call of
`fit` is timed, at the loosest tolerance that brings it within `AGREEMENT` of our objective.
"""

from time import process_time

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from benchmarks.panel import jobs_first_panel
from clpmodels._typing import Floats
from clpmodels.learners.logit_lasso import LogitLasso, logit_lasso
from clpmodels.learners.training import Training

COVARIATES = 255
FOLDS = 5
GOAL = 3.0
AGREEMENT = 1e-6
PEER_TOLERANCES = 10.0 ** -np.arange(1, 9)
#: The price of the intercept, which liblinear cannot leave free. It is far below any slope's.
INTERCEPT_PENALTY = 1e-6


def run() -> list[tuple[str, float, float, float]]:
    """The label, the peer's seconds, our seconds and the goal for their ratio."""
    people = panel_units(COVARIATES)
    fold = np.random.default_rng(0).permutation(len(people.arm)) % FOLDS
    peer = ours = 0.0
    with threadpool_limits(1):
        for label in range(FOLDS):
            train = people.take(fold != label)
            start = process_time()
            fit = logit_lasso(train)
            ours += process_time() - start
            peer += sum(_peer_seconds(train, fit, cell) for cell in range(len(train.cell_arm)))
    return [(f"logit-lasso, {COVARIATES} covariates, beside liblinear", peer, ours, GOAL)]


def panel_units(n_covariates: int) -> Training:
    """The panel with one unit for each person."""
    frame, names = jobs_first_panel(n_covariates)
    first = frame.groupby("id")[["D", *names]].first()
    visits = pd.crosstab(frame["id"], frame["state"]).to_numpy(dtype=float)
    arm, weight = first["D"].to_numpy(dtype=np.intp), visits.sum(axis=1)
    cell_arm = np.repeat([0, 1], visits.shape[1])
    return Training(
        exog=np.ascontiguousarray(first[names], dtype=float),
        arm=arm,
        response=np.tile(visits / weight[:, None], 2) * (arm[:, None] == cell_arm),
        weight=weight,
        count=np.ones(len(arm)),
        cluster=np.arange(len(arm)),
        propensity=np.full(len(arm), 0.5),
        cell_arm=cell_arm,
        categorical=True,
        types=None,
        seed=0,
    )


def _peer_seconds(train: Training, fit: LogitLasso, cell: int) -> float:
    """Time liblinear on one cell, and check that the two objectives agree."""
    arm = train.take(train.arm == train.cell_arm[cell])
    outcome, share = arm.response[:, cell], arm.weight / arm.weight.sum()
    if not outcome.any():
        return 0.0
    # Dividing a column by its penalty turns the loadings into liblinear's plain ℓ1 norm.
    penalty = fit.penalty[:, cell]
    exog = (arm.exog - share @ arm.exog)[:, penalty > 0] / penalty[penalty > 0]
    target = _objective(
        fit.index(arm.exog)[:, cell], outcome, share, penalty * fit.index.slope[:, cell]
    )

    # A fractional response is a success and a failure with weights, less any of weight zero.
    weight = np.concatenate([share * (1 - outcome), share * outcome])
    label, rows = np.divmod(np.flatnonzero(weight), len(share))
    stacked, weight = exog[rows], weight[weight > 0]
    for tolerance in PEER_TOLERANCES:
        model = LogisticRegression(
            l1_ratio=1,
            solver="liblinear",
            tol=tolerance,
            intercept_scaling=1 / INTERCEPT_PENALTY,
            max_iter=1000,
            random_state=0,
        )
        start = process_time()
        model.fit(stacked, label, sample_weight=weight)
        seconds = process_time() - start
        gap = _objective(model.decision_function(exog), outcome, share, model.coef_) - target
        if gap <= AGREEMENT:
            break
    if not abs(gap) <= AGREEMENT:
        raise AssertionError(f"liblinear's objective less ours is {gap:.2e} in cell {cell}.")
    return seconds


def _objective(index: Floats, outcome: Floats, share: Floats, priced: Floats) -> float:
    return float(share @ (np.logaddexp(0, index) - outcome * index) + np.abs(priced).sum())


if __name__ == "__main__":
    for name, peer_seconds, our_seconds, goal in run():
        ratio = peer_seconds / our_seconds
        print(f"{name}: {peer_seconds:.2f} s / {our_seconds:.2f} s = {ratio:.1f} (goal {goal:g})")
