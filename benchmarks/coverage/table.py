"""From the stored draws to Markdown."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from benchmarks.coverage import grid, singles
from benchmarks.coverage.populations import POPULATIONS
from benchmarks.coverage.samplings import SAMPLINGS
from benchmarks.coverage.store import Record

AIM, AMPLE = 93, 99
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Score:
    """Rates are in per cent. `excused` counts a draw that warned as covered.

    `plain` is the coverage of the bounds widened by their standard errors, with no correction.
    """

    draws: int
    coverage: float
    warned: float
    excused: float
    plain: float
    length: float
    seconds: float


def _benchmark(truth: np.ndarray, bounds: np.ndarray) -> float:
    """The length of Imbens and Manski's interval with the true width and standard deviations.

    It adds 1.96 standard deviations on each side of a point, and 1.645 to wide bounds.
    """
    width, deviations = np.mean(truth[:, 1] - truth[:, 0]), np.std(bounds - truth, axis=0)
    ratio = max(width, 0) / max(deviations.max(), TOLERANCE)
    critical = brentq(lambda c: ndtr(c + ratio) - ndtr(-c) - 0.95, 1, 2)
    return width + critical * deviations.sum()


def score(records: list[Record]) -> Score:
    """A draw that raised an error is a miss, whether or not it warned."""
    ran = np.array(["error" not in record for record in records])
    warned = np.array([bool(record["warnings"]) for record in records])
    truth, bounds, bse, limits = (
        np.reshape([record[key] for record in records if "error" not in record], (-1, 2))
        for key in ("truth", "bounds", "bse", "limits")
    )
    # As in Imbens and Manski's interval, a point gets 1.96 standard errors and wide bounds 1.645.
    critical = np.where(np.ptp(bounds, axis=1, keepdims=True) > TOLERANCE, 1.645, 1.96)
    textbook = np.where(np.isinf(limits), limits, bounds + critical * bse * [-1, 1])
    covered, uncorrected = (
        (ends[:, :1] <= truth + TOLERANCE) & (truth - TOLERANCE <= ends[:, 1:])
        for ends in (limits, textbook)
    )
    coverage, excused, plain = (
        100 * held.sum(axis=0).min() / len(records)
        for held in (covered, covered | warned[ran, None], uncorrected)
    )
    length = np.nan
    if len(limits) > 1 and np.isfinite([limits, bounds]).all():
        length = np.diff(limits).mean() / max(_benchmark(truth, bounds), TOLERANCE)
    # The median leaves out the first draw's imports, and its computing of the truth.
    seconds = np.median([record["seconds"] for record in records])
    return Score(len(records), coverage, 100 * warned.mean(), excused, plain, length, seconds)


def _table(title: str, columns: list[str], rows: Iterable[list[str]]) -> Iterator[str]:
    if rows := list(rows):
        yield f"\n{title}\n"
        yield from (f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *rows))


def _rate(found: Score) -> str:
    text = f"{found.coverage:.1f}"
    if found.coverage >= AIM:
        return text
    return f"{text}†" if found.excused >= AIM else f"**{text}**"


def _grid(scores: dict[str, Score]) -> Iterator[list[str]]:
    for design, population in POPULATIONS.items():
        cells = []
        for sampling in SAMPLINGS:
            without, given = (
                scores.get(grid.Cell(design, sampling, c).name) for c in (False, True)
            )
            parts = [_rate(without) if without else "–"]
            cells.append(" / ".join(parts + [_rate(given)] if given else parts))
        if set(cells) != {"–"}:
            target = population.target if isinstance(population.target, str) else None
            label = (target or next(iter(population.target))).replace("|", "\\|")
            yield [f"`{design}`", f"`{label}`", *cells]


def _details(title: str, scores: dict[str, Score]) -> Iterator[str]:
    def row(name: str, found: Score) -> list[str]:
        length = "–" if np.isnan(found.length) else f"{found.length:.2f}"
        rates = (f"{rate:.1f}" for rate in (found.warned, found.excused, found.plain))
        return [name, f"{found.draws:,}", _rate(found), *rates, length]

    columns = ["Case", "Draws", "Covers", "Warns", "Covers or warns", "Uncorrected", "Length"]
    return _table(title, columns, (row(*item) for item in scores.items()))


def _counted(title: str, found: Iterable[tuple[str, str]]) -> Iterator[str]:
    counts = Counter((name, text.split("\n")[0][:100].replace("|", "\\|")) for name, text in found)
    rows = ([name, str(count), text] for (name, text), count in counts.items())
    return _table(title, ["Case", "Draws", "Message"], rows)


def _draws(scores: dict[str, Score], names: Iterable[str]) -> str:
    counts = [scores[name].draws for name in names if name in scores] or [0]
    return " to ".join(map(str, sorted({min(counts), max(counts)}))) + " draws"


def report(records: dict[str, list[Record]], everything: bool = False) -> Iterator[str]:
    """The lines of the page. `everything` adds each case's details and cost."""
    scores = {name: score(draws) for name, draws in records.items() if draws}
    if not scores:
        yield "No draws are stored."
        return
    yield (
        "Coverage of the worse sharp bound by the 95% interval, in per cent. "
        f"A figure under {AIM} is in bold, or has a dagger if it reaches {AIM} once the draws that "
        "warn are excused. Length is the interval's mean length over that of Imbens and Manski's "
        "interval with the sharp bounds and the estimates' true standard deviations."
    )
    columns = ["Design", "Target", *(name.capitalize() for name in SAMPLINGS)]
    without, given = (
        _draws(scores, (cell.name for cell in grid.CELLS if cell.covariates == covariates))
        for covariates in (False, True)
    )
    title = f"Without covariates ({without}), and after a slash with them ({given}):"
    yield from _table(title, columns, _grid(scores))
    title = f"Single cases ({_draws(scores, singles.CASES)}):"
    yield from _details(title, {n: s for n, s in scores.items() if n in singles.CASES})
    cells = {name: found for name, found in scores.items() if name in grid.CASES}
    for title, keep in (
        (f"Cells under {AIM}%:", lambda rate: rate < AIM),
        (f"Cells over {AMPLE}%:", lambda rate: rate > AMPLE),
        ("The other cells:", lambda rate: everything and AIM <= rate <= AMPLE),
    ):
        yield from _details(title, {n: s for n, s in cells.items() if keep(s.coverage)})
    yield from _counted(
        f"Warnings in the cases under {AIM}%, with their numbers left out:",
        (
            (name, text)
            for name, found in scores.items()
            if found.coverage < AIM
            for record in records[name]
            for text in sorted({re.sub(r"\d[\d.,e-]*", "#", text) for text in record["warnings"]})
        ),
    )
    draws = [record for found in records.values() for record in found]
    yield from _counted(
        "Errors, which count as misses:", ((r["case"], r["error"]) for r in draws if "error" in r)
    )
    yield from _counted(
        "Warnings that are not the package's own, and excuse nothing:",
        ((r["case"], text) for r in draws for text in set(r["stray"])),
    )
    if everything:
        costs = sorted(scores.items(), key=lambda item: -item[1].seconds)
        rows = ([name, f"{found.seconds:.3f}"] for name, found in costs)
        yield from _table("Costs:", ["Case", "CPU seconds a draw"], rows)
    seconds = sum(found.seconds for found in scores.values())
    yield f"\nOne draw of each of the {len(scores)} cases takes {seconds:.1f} CPU seconds."
