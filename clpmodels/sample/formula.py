"""A formula's text as the outcome's expressions and the covariates' terms."""

import keyword
import re
import tokenize
from dataclasses import dataclass

import patsy

from clpmodels.exceptions import CLPError

# The expressions that are multiplied together: ("age",) or ("age", "C(site)").
Term = tuple[str, ...]

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[-+~()\[\]{}]""")
_POWER = re.compile(r"\w+\s*\*\*\s*\d+")


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `intercept` is False if the user took the intercept out."""

    left: str
    outcomes: list[str]
    terms: list[Term]
    intercept: bool

    @property
    def covariates(self) -> list[str]:
        """The different expressions on the right."""
        return list(dict.fromkeys(code for term in self.terms for code in term))


def parse(formula: str) -> Formula:
    """Parse a formula in patsy's language."""
    if not isinstance(formula, str):
        raise CLPError(f"formula must be text such as 'y ~ x1 + x2'; got {type(formula).__name__}.")
    sides = [text for _, text in _split(formula.replace("\n", " "), "~")]
    if len(sides) != 2 or not all(sides):
        raise CLPError(
            "The formula needs the outcome, one ~ and the covariates, as in 'y ~ x1 + x2', "
            f"or 'y ~ 1' for no covariates; got {formula!r}."
        )
    outcomes, _ = _terms(sides[0])
    if not outcomes or max(map(len, outcomes)) > 1 or len(_split(sides[0], "-")) > 1:
        raise CLPError(
            f"Cannot read the outcome {sides[0]!r} in the formula. Put arithmetic inside I(), as "
            "in I(a - b), and join the parts of a joint state with +."
        )
    return Formula(sides[0], [term[0] for term in outcomes], *_terms(sides[1]))


def _split(text: str, operators: str) -> list[tuple[str, str]]:
    """Cut at the binary operators outside brackets and quotes, giving (operator, piece)."""
    pieces, operator, start, depth = [], "+", 0, 0
    for token in _TOKEN.finditer(text):
        mark = token.group()
        depth += (mark in "([{") - (mark in ")]}")
        if depth == 0 and mark in operators:
            piece = text[start : token.start()].strip()
            if mark == "~" or (piece and piece[-1] not in "+-*/:"):
                pieces.append((operator, piece))
                operator, start = mark, token.end()
    return [*pieces, (operator, text[start:].strip())]


def _terms(side: str) -> tuple[list[Term], bool]:
    # Patsy recurses once for each + and fails near 500 terms, so it gets one piece at a time.
    terms: dict[frozenset[str], Term] = {}
    intercept = True
    for operator, piece in _split(side, "+-"):
        found, keeps_intercept = _expand(piece)
        if operator == "+":
            intercept = intercept and keeps_intercept
            for term in found:
                terms.setdefault(frozenset(term), term)
        else:
            intercept = intercept and piece != "1"
            for term in found:
                terms.pop(frozenset(term), None)
    return list(terms.values()), intercept


def _expand(piece: str) -> tuple[list[Term], bool]:
    if piece.isidentifier() and not keyword.iskeyword(piece):
        return [(piece,)], True
    if not piece:
        raise CLPError("Cannot read the formula: a term is missing after a + or a -.")
    if piece == ".":
        raise CLPError("The formula cannot use '.' for all columns. Use ' + '.join(names).")
    if _POWER.fullmatch(piece):
        raise CLPError(f"In a formula, {piece} is not a power. Write I({piece}).")
    try:
        parsed = patsy.ModelDesc.from_formula(piece)
    except RecursionError:
        raise CLPError(
            "The formula has too many terms inside one pair of brackets. Write them out, "
            "joined by +."
        ) from None
    except (patsy.PatsyError, SyntaxError, tokenize.TokenError) as error:
        raise syntax_error(piece, getattr(error, "message", error.args[0])) from None
    if parsed.lhs_termlist:
        raise syntax_error(piece, "it has a second ~")
    terms = [tuple(factor.code for factor in term.factors) for term in parsed.rhs_termlist]
    return [term for term in terms if term], () in terms


def syntax_error(piece: str, reason: str) -> CLPError:
    """The error for a part of the formula that cannot be parsed."""
    return CLPError(
        f"Cannot read {piece!r} in the formula: {reason}. Join terms with +, and write a name "
        'that has spaces or symbols as Q("my column").'
    )
