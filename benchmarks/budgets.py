"""Random utility on a simulated window of seven budgets and a counterfactual one."""

import tracemalloc
from time import process_time

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.common import header, row
from clpmodels import CLP, CLPResults, designs
from clpmodels._typing import Floats
from clpmodels.results import record_of

BUDGETS, GOODS, PEOPLE = 7, 3, 14_000


def window() -> tuple[Floats, pd.DataFrame]:
    """Prices, the last of them counterfactual, and the patches that CES consumers choose."""
    rng = np.random.default_rng(10)
    prices = np.exp(0.25 * rng.normal(size=(BUDGETS + 1, GOODS)))
    prices /= prices.prod(axis=1, keepdims=True) ** (1 / GOODS)
    prices *= np.exp(0.12 * rng.normal(size=(BUDGETS + 1, 1)))
    budget = np.arange(PEOPLE) % BUDGETS
    spending = rng.dirichlet(np.ones(GOODS), PEOPLE) / prices[budget]
    bundles = spending / spending.sum(axis=1, keepdims=True) / prices[budget]
    patch = designs.kitamura_stoye_patches(bundles, budget, prices[:-1], prices[-1])
    return prices, pd.DataFrame({"budget": budget, "patch": patch})


def _whole(prices: Floats, data: pd.DataFrame) -> CLPResults:
    design = designs.kitamura_stoye(prices[:-1], prices[-1])
    res = CLP.from_formula("patch ~ 1", data, treatment="budget", design=design).fit()
    res.spec_test()
    return res


def _gap(res: CLPResults) -> float:
    """The largest difference between an end and the one that HiGHS finds."""
    record, ends = record_of(res), []
    A, b = sparse.csc_array(record.fit.structure.A), record.fit.shares
    for objective in record.stated.values():
        ends.append(linprog(objective.lower, A_eq=A, b_eq=b).fun)
        ends.append(-linprog(-objective.upper, A_eq=A, b_eq=b).fun)
    return float(np.abs(res.params - ends).max())


def run() -> None:
    title = "Random utility: the design, its pooled counterfactual bounds and spec_test"
    header(title, "Rows", "Types", "Seconds", "Peak memory", "Largest gap from HiGHS")
    prices, data = window()
    start = process_time()
    res = _whole(prices, data)
    seconds = process_time() - start
    tracemalloc.start()
    _whole(prices, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rows, types = record_of(res).fit.structure.A.shape
    row(rows, f"{types:,}", f"{seconds:.1f}", f"{peak / 2**20:.0f} MB", f"{_gap(res):.0e}")
    print("\nThe goals are 60 seconds and 2 GB.")
