"""Published figures, and a simulated experiment whose true values are known."""

from clpmodels.datasets.jobs_first import (
    jobs_first_covariates,
    jobs_first_shares,
    simulate_jobs_first,
)
from clpmodels.datasets.published import kline_tartari_shares
from clpmodels.datasets.truth import jobs_first_truth

__all__ = [
    "jobs_first_covariates",
    "jobs_first_shares",
    "jobs_first_truth",
    "kline_tartari_shares",
    "simulate_jobs_first",
]
