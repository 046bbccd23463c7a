"""The public results class, which adds files, tables and plots."""

from typing import TYPE_CHECKING, Any

from clpmodels import storage
from clpmodels.parallel import one_thread
from clpmodels.report.diagnostics import Diagnostics, diagnose
from clpmodels.report.plot_bounds import plot_bounds
from clpmodels.report.plot_diagnostics import plot_diagnostics
from clpmodels.report.plot_sensitivity import plot_sensitivity
from clpmodels.report.plot_set import plot_set
from clpmodels.results.inference import InferenceResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from clpmodels.report.tables import Report


class CLPResults(InferenceResults):
    """Estimated bounds, from `CLP.fit` or `CLPResults.load`.

    Examples
    --------
    >>> from clpmodels import CLP, datasets
    >>> data = datasets.simulate_jobs_first(random_state=0)
    >>> res = CLP.from_formula(
    ...     "state ~ 1", data, treatment="D", design="kline_tartari", groups="id"
    ... ).fit(targets=["0n->1r", "1n->1r"])
    >>> res.bounds.shape, res.nobs, res.n_groups
    ((2, 2), 12500, 2500)
    """

    # ---- Files

    def save(self, path: storage.FilePath) -> None:
        """Write the results to a versioned file that holds no pickle. Read it with `load`.

        An existing file is replaced only once the new one is complete.

        Warnings
        --------
        The file holds each row's index label, arm, state or outcome, weight, cluster and
        predictions, though not its covariates. If the data are restricted, so is the file.
        """
        saved = storage.Saved(
            self._index,
            self._design,
            self._fit,
            self._description,
            self._stated,
            self._joint,
            self._estimates,
        )
        storage.save(path, saved)

    @classmethod
    def load(cls, path: storage.FilePath) -> "CLPResults":
        """Results from a file that `save` wrote. Nothing in the file is run as code.

        All estimates, intervals, tests, tables and plots work as before. What needs the data
        frame does not: `by`, and a `Target.varying` that was not among the saved targets.
        """
        results = object.__new__(cls)
        parts = {f"_{name}": part for name, part in vars(storage.load(path)).items()}
        vars(results).update(parts, _model=None, _sample=None)
        return results

    # ---- Tables and plots

    def summary(self, alpha: float = 0.05, method: str = "auto") -> "Report":
        """The bounds, their standard errors and interval, the pooled bounds, and notes.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_text``, ``as_html``, ``as_csv`` or ``as_latex``. The LaTeX
            needs the booktabs package.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["1n->1r"])
        >>> "Pooled bounds" in res.summary(alpha=0.1).as_text()
        True
        """
        # Importing statsmodels is slow, and brings in optional packages.
        from clpmodels.report.summary import summary

        return summary(self, alpha, method)

    @one_thread()
    def diagnostics(self) -> Diagnostics:
        """The first stage's fit, overlap, rows outside the cone, and the vertices' margins and use.

        Print the result. Its ``messages`` say when covariates do not help, when ties are common
        and when the design looks refuted, and its tables are DataFrames.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> list(res.diagnostics().vertices.columns)
        ['target', 'side', 'formula', 'share']
        """
        return diagnose(self)

    def plot(
        self, alpha: float = 0.05, method: str = "auto", *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw each target's bounds and interval, beside the pooled bounds.

        An infinite end is an arrow. To draw only some of the targets, call `evaluate` first.

        Parameters
        ----------
        alpha, method
            As in `conf_int`.
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> [label.get_text() for label in res.plot().axes[0].get_yticklabels()]
        ['0n->1r', '1n->1r']
        """
        return plot_bounds(self, alpha, method, ax)

    def plot_set(
        self, a: str, b: str, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the joint identified set of two targets, its confidence region and the pooled set.

        Each is an intersection of half-planes from `support_function`, within the targets'
        logical ranges. Every direction has its own noise, so the estimated set may fall short of
        `bounds`, or be empty. The confidence region covers the whole set.

        Parameters
        ----------
        a, b : str
            The targets on the horizontal and the vertical axis.
        alpha : float
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> res.plot_set("0n->1r", "1n->1r").axes[0].get_xlabel()
        '0n->1r'
        """
        return plot_set(self, a, b, alpha, ax)

    def plot_sensitivity(
        self, target: str, shares: Any = None, *, alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw a target's bounds and interval against the share of forbidden types.

        Parameters
        ----------
        target, shares, alpha
            As in `sensitivity`.
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> res.plot_sensitivity("1n->1r", [0, 0.01, 0.02]).axes[0].get_ylabel()
        '1n->1r'
        """
        return plot_sensitivity(self.sensitivity(target, shares, alpha=alpha), target, alpha, ax)

    def plot_diagnostics(self) -> "Figure":
        """Draw four panels from `diagnostics`: calibration, fit, overlap and near ties.

        Examples
        --------
        >>> from clpmodels import CLP, datasets
        >>> data = datasets.simulate_jobs_first(random_state=0)
        >>> res = CLP.from_formula(
        ...     "state ~ earn1", data, treatment="D", design="kline_tartari", groups="id"
        ... ).fit("logit", targets=["0n->1r", "1n->1r"])
        >>> len(res.plot_diagnostics().axes)
        4
        """
        return plot_diagnostics(self.diagnostics())
