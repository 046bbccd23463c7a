"""Duals written out as formulas in the shares."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.exceptions import CLPError
from clpmodels.problem.objective import Objective
from clpmodels.problem.shares import read_shares
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import SIDES
from clpmodels.words import escape_latex, rounded, some

MAX_TERMS = 500
#: The significant digits of a coefficient in a closed form, and in a message.
_DIGITS, MESSAGE_DIGITS = 9, 4


def sparsest(structure: Structure, weights: Floats) -> tuple[float, Floats]:
    """Weights on the cells as a constant and fewer weights, as each arm's shares sum to one."""
    weights, constant = np.array(weights, dtype=float), 0.0
    if structure.outcome.categorical:
        for arm in range(structure.n_arms):
            own = (structure.cell_arm == arm) & structure.possible
            values, counts = np.unique(weights[own].round(_DIGITS), return_counts=True)
            # Among equally common values, the least leaves positive coefficients.
            common = weights[own][np.argmin(np.abs(weights[own] - values[np.argmax(counts)]))]
            weights[own] -= common
            constant += common
    return constant, weights * structure.possible


def legend(text: str, structure: Structure | None = None, arms: Sequence[Any] = ()) -> str:
    """What the symbols in `text` stand for, after a space. Nothing if it has none."""
    if not re.search(r"\bP\([^|]*\|\d+\)", text):
        return " b[j] is the mean of signal j." * bool(re.search(r"\bb\[", text))
    state, arms = "state s", arms or (structure.arms if structure else ())
    if structure and structure.n_arms == 1:
        return " P(s|0) is the share in state s."
    if structure and structure.outcome.paired:
        state += f", a pair of {structure.outcome.reads[0]} and outcome,"
    which = "counted from 0"
    if list(arms) != list(range(len(arms))):
        which = some([f"{z} is {arm!r}" for z, arm in enumerate(arms)])
    binned = ""
    if structure and structure.outcome.cuts and re.search(r"P\([^|]*\d\|", text):
        binned = " A value of the outcome stands for its bin."
    return f" P(s|z) is the share in {state} within arm z ({which}).{binned}"


def _number(value: float, latex: bool, digits: int) -> str:
    ratio = Fraction(value).limit_denominator(12)
    if ratio.denominator == 1 or abs(ratio - value) > 1e-9:
        return f"{value:.{max(digits, len(str(int(value))))}g}"
    return rf"\frac{{{ratio.numerator}}}{{{ratio.denominator}}}" if latex else str(ratio)


@lru_cache(maxsize=4)
def _short(labels: tuple[str, ...]) -> list[str]:
    """Labels with no more digits than it takes to tell them apart."""
    shortened = ([rounded(label, digits) for label in labels] for digits in range(4, 17))
    return next((s for s in shortened if len(set(s)) == len(set(labels))), list(labels))


def _symbols(structure: Structure, latex: bool) -> list[str]:
    arms, states = zip(
        *structure.cells or [(0, row) for row in structure.rows[: len(structure.cell_arm)]],
        strict=True,
    )
    texts = _short(tuple(",".join(map(str, s)) if isinstance(s, tuple) else str(s) for s in states))
    if latex:
        texts = [rf"\mbox{{{escape_latex(text)}}}" for text in texts]
    given = [rf" \mid {arm}" if latex else f"|{arm}" for arm in arms]
    return list(map(structure.outcome.symbol, texts, given))


def linear_form(
    structure: Structure, weights: Floats, latex: bool = False, digits: int = _DIGITS
) -> str:
    """The sum of `weights` times the cells' shares, such as ``1 - P(0n|1)``."""
    constant, weights = sparsest(structure, weights)
    terms = [(constant, ""), *zip(weights, _symbols(structure, latex), strict=True)]
    text = ""
    for weight, symbol in sorted(terms, key=lambda term: term[0] < 0):
        size = round(abs(float(weight)), _DIGITS + 1)
        if size > 10**-_DIGITS:
            factor = "" if symbol and size == 1 else _number(size, latex, digits)
            text += f" {'-' if weight < 0 else '+'} {f'{factor} {symbol}'.strip()}"
    return "0" if not text else text[3:] if text[1] == "+" else "-" + text[3:]


def inequality(structure: Structure, weights: Floats) -> tuple[str, Floats]:
    """The text of ``weights'b >= 0``, scaled to a largest coefficient of one, and the weights."""
    weights = weights / (np.abs(sparsest(structure, weights)[1]).max() or 1.0)
    return f"{linear_form(structure, weights, digits=MESSAGE_DIGITS)} >= 0", weights


def refutation(structure: Structure, b: Floats) -> str | None:
    """A sentence that names an inequality of the design which the (K,) shares break, if any."""
    if structure.outcome.observational:
        return structure.outcome.refutation(b)
    b = structure.normalised(b[None])[0]
    broken = structure.system.broken_inequality(structure.to_rows(b))
    if broken is None:
        return None
    text, weights = inequality(structure, structure.to_cells(broken))
    return (
        f"The shares break an inequality of the design: {text} "
        f"is required, and it is {weights @ b:.3g}. The bounds may cross. On data, "
        "spec_test() tells whether sampling noise explains it." + legend(text, structure)
    )


@dataclass(frozen=True, eq=False, repr=False)
class ClosedForm:
    """Bounds without covariates, as the largest and the smallest of linear formulas.

    ``P(s|z)`` is the share in state s within arm z. ``str()`` gives the text, and says so.

    Attributes
    ----------
    lower : tuple of str
        The terms whose maximum is the lower bound. An infinite bound has none.
    upper : tuple of str
        The terms whose minimum is the upper bound.
    denominator : str or None
        What both bounds are divided by.
    text : str
        Both bounds in full.
    latex : str
        The same for LaTeX's math mode.

    Examples
    --------
    >>> from clpmodels import designs
    >>> designs.frechet_hoeffding().closed_form("harmed").lower
    ('0', 'P(1|0) + P(0|1) - 1')
    """

    _structure: Structure
    _terms: tuple[Floats, Floats]
    _denominator: Floats | None
    _picks: tuple[str, str]

    @property
    def lower(self) -> tuple[str, ...]:
        return self._written(0, latex=False)

    @property
    def upper(self) -> tuple[str, ...]:
        return self._written(1, latex=False)

    @property
    def denominator(self) -> str | None:
        return (
            None if self._denominator is None else linear_form(self._structure, self._denominator)
        )

    @property
    def text(self) -> str:
        over = f" / ({self.denominator})" if self.denominator else ""
        lines = []
        for i, side in enumerate(SIDES):
            terms = "".join(f"    {term},\n" for term in self._written(i, latex=False))
            bound = f"{self._picks[i]}(\n{terms}){over}" if terms else ("-inf", "inf")[i]
            lines.append(f"{side} = {bound}")
        return "\n".join(lines)

    @property
    def latex(self) -> str:
        over = ""
        if self._denominator is not None:
            over = rf"\frac{{1}}{{{linear_form(self._structure, self._denominator, latex=True)}}} "
        lines = []
        for i, side in enumerate(SIDES):
            terms = r" \\ ".join(self._written(i, latex=True))
            stacked = rf"\begin{{array}}{{l}} {terms} \end{{array}}"
            bound = rf"{over}\{self._picks[i]}\left\{{{stacked}\right\}}"
            lines.append(rf"\mbox{{{side}}} = " + (bound if terms else (r"-\infty", r"\infty")[i]))
        return r"\begin{array}{l} " + r" \\[1ex] ".join(lines) + r" \end{array}"

    def evaluate(self, shares: Any) -> tuple[float, float]:
        """Evaluate the formulas at a table of shares.

        Parameters
        ----------
        shares : DataFrame or array
            Shares or counts, states × arms, as in `Design.bounds`.

        Returns
        -------
        tuple of float
            The lower and the upper bound.

        Examples
        --------
        >>> from clpmodels import designs
        >>> formulas = designs.frechet_hoeffding().closed_form("harmed")
        >>> [round(bound, 2) for bound in formulas.evaluate([[40, 30], [60, 70]])]
        [0.0, 0.3]
        """
        b = read_shares(self._structure, shares)
        scale = 1.0 if self._denominator is None else self._denominator @ b
        if not scale > 0:
            raise CLPError(f"The denominator, {self.denominator}, is zero at these shares.")
        lower, upper = (
            max(terms @ b, default=-np.inf) if pick == "max" else min(terms @ b, default=np.inf)
            for pick, terms in zip(self._picks, self._terms, strict=True)
        )
        return float(lower / scale), float(upper / scale)

    def _written(self, side: int, latex: bool) -> tuple[str, ...]:
        terms = (linear_form(self._structure, row, latex) for row in self._terms[side])
        return tuple(sorted(terms, key=lambda term: (len(term), term)))

    def __repr__(self) -> str:
        said = legend(self.text, self._structure)
        return self.text + f"\n#{said}" * bool(said)

    def _repr_latex_(self) -> str:
        return f"$${self.latex}$$" + legend(self.text)


def closed_form(structure: Structure, objective: Objective) -> ClosedForm:
    """Each dual vertex of a bound is one of its terms."""
    if objective.per is not None:
        raise CLPError(
            "The target's denominator is not identified, so its bounds are not a minimum of "
            "linear terms. Use design.bounds(shares) for their values."
        )
    if objective.centre is not None:
        raise CLPError(
            "A variance is not linear in the shares, so its bounds have no such formulas. Use "
            "design.bounds(shares) for their values."
        )
    terms, picks = [], []
    for side in SIDES:
        sign, q, _ = objective.oriented(side)
        vertices: Floats | None = np.empty((0, len(structure.rows)))
        if np.all(np.isfinite(q)) and (program := structure.system.program(q)).bounded:
            vertices = program.vertices(MAX_TERMS)
        if vertices is None:
            raise CLPError(
                f"The {side} bound has more than {MAX_TERMS} terms. Use a coarser design, or "
                "design.bounds(shares) for its value."
            )
        terms.append(sign * structure.to_cells(vertices))
        picks.append("min" if sign > 0 else "max")
    return ClosedForm(structure, (terms[0], terms[1]), objective.denominator, (picks[0], picks[1]))
