"""How long work is run: threads, workers and progress."""

from clpmodels.parallel.tasks import check_n_jobs, run_tasks
from clpmodels.parallel.threads import one_thread

__all__ = ["check_n_jobs", "one_thread", "run_tasks"]
