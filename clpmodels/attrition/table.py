"""The appendix as one table: a column for each outcome and treated arm, and short notes."""

import math
from collections.abc import Iterator

import numpy as np

from clpmodels.attrition import paragraph
from clpmodels.attrition.appendix import Appendix
from clpmodels.attrition.methods import AT_RANDOM, BEHAGHEL, COMPLETE, LEE, LEE_COVARIATES, WORST
from clpmodels.report.grid import Grid, bracketed
from clpmodels.report.phrases import WITH_LIMITS, listed, quoted
from clpmodels.report.selection import trimmed
from clpmodels.report.tables import Report, Table
from clpmodels.words import one_line

_TESTS = ("Equal rates", "Selective: respondents", "Selective: population")

#: A line of one column: its section, its label and its cell, and the numbers that the CSV has.
Line = tuple[str, str, str, dict[str, float]]


def summary(appendix: Appendix) -> Report:
    """The table above its notes."""
    arms = [one_line(arm) for arm in appendix.arms]
    pairs = [(name, z) for name in appendix.responses for z in range(1, len(arms))]
    lines = zip(*(_column(appendix, *pair) for pair in pairs), strict=True)
    rows: list[tuple[str, ...]] = []
    sections: dict[int, str] = {}
    sheet: list[list[str | float]] = [["", *(f"{name}: {arms[z]}" for name, z in pairs)]]
    for line in lines:
        section, label, _, values = line[0]
        cells = [cell for _, _, cell, _ in line]
        # A method keeps its row even if it is blank throughout, since a note speaks of it.
        if any(cells) or label in (method.label for method in appendix.methods.values()):
            if section not in sections.values():
                sections[len(rows)] = section
            rows.append((label, *cells))
        sheet += [[key, *(own[key] for *_, own in line)] for key in values]
    headers, groups = [arms[z] for _, z in pairs], ("", *(one_line(name) for name, _ in pairs))
    grid = Grid(tuple(rows), ("", *headers), groups, sections=sections)
    if len(arms) == 2:
        grid = Grid(tuple(rows), groups, sections=sections)
    return Report([Table(grid, sheet)], list(_notes(appendix)))


def _column(appendix: Appendix, outcome: str, z: int) -> Iterator[Line]:
    response, arms = appendix.responses[outcome], appendix.arms
    n, rate, difference, bse, pvalue = response.rates[z]
    control, section = response.rates[0, 1], "Response"
    this = f"Arm {one_line(arms[1])}" if len(arms) == 2 else "This arm"
    yield section, f"Control ({one_line(arms[0])})", f"{control:.3f}", {"control's rate": control}
    yield section, this, f"{rate:.3f}", {"rate": rate}
    compared = {"difference": difference, "bse": bse, "pvalue": pvalue}
    yield section, "Difference (s.e.)", f"{difference:z.3f}", compared
    yield section, "", f"({bse:.3f})", {}

    section = "Tests of attrition: p-values" + ", for all arms together" * (len(arms) > 2)
    for label, key, p in zip(_TESTS, paragraph.TESTS, response.pvalues, strict=True):
        cell = "" if z > 1 or math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
        yield section, label, cell, {key: p}

    table, section = appendix.table(outcome), "Effect: estimate or [bounds], and (95% interval)"
    for (name, method), values in zip(appendix.methods.items(), table[z - 1], strict=True):
        bounds, interval = bracketed(values, paragraph.digits(table))
        named = {f"{name}: {key}": value for key, value in zip(WITH_LIMITS, values, strict=True)}
        yield section, method.label, bounds, named
        yield section, "", interval, {}

    record = appendix.records(LEE).get(outcome)
    share = trimmed(record).get(arms[z], np.nan) if record else np.nan
    yield "", "Trimmed by Lee", "" if np.isnan(share) else f"{share:z.1%}", {"trimmed": share}
    assigned, seen = int(n + response.rates[0, 0]), int(response.seen[[0, z]].sum())
    yield "", "Respondents", f"{seen:,}", {"respondents, with the control's": seen}
    yield "", "Observations", f"{assigned:,}", {"observations, with the control's": assigned}


def _notes(appendix: Appendix) -> Iterator[str]:
    yield " ".join(_sample(appendix))
    yield " ".join(_tests(appendix))
    if appendix.methods:
        yield " ".join(_methods(appendix))
    yield from appendix.left_out
    yield from (f"{where}, there is no estimate. {reason}" for where, reason in appendix.failures)
    yield from appendix.remarks


def _sample(appendix: Appendix) -> Iterator[str]:
    if len(appendix.arms) > 2:
        yield "Each column compares an arm with the control, and counts the people of both."
    yield from paragraph.sample(appendix)


def _tests(appendix: Appendix) -> Iterator[str]:
    if tested := paragraph.tested_on(appendix):
        within = ", within strata" * (appendix.trial.first.sample.strata is not None)
        yield (
            f"Selective attrition is tested on {tested}{within}. Respondents: the arms' means are "
            "equal among respondents, and among attriters. Population: all these means are equal."
        )
    responses = appendix.responses.items()
    whole = [name for name, outcome in appendix.trial.outcomes.items() if outcome.seen.all()]
    if whole:
        yield f"Nobody lacks {listed(map(quoted, whole))}, so there is no attrition to test."
    if rest := [n for n, own in responses if n not in whole and np.isnan(own.pvalues[1:]).any()]:
        yield (
            f"For {listed(map(quoted, rest))}, selective attrition could not be tested: it needs a "
            "baseline column that varies among several respondents, attriters and clusters. Give "
            "covariates, or baseline=."
        )


def _methods(appendix: Appendix) -> Iterator[str]:
    asked = appendix.methods
    if COMPLETE in asked:
        yield "Complete cases: attrition is random in each arm."
    if AT_RANDOM in asked:
        yield "Missing at random: it is random given the arm and the covariates."
    if any(method.k is not None for method in asked.values()):
        yield "Kling-Liebman: attriters' mean is within k standard deviations of respondents'."
    if BEHAGHEL in asked:
        yield "Behaghel et al.: the arm does not change the order in which people respond."
    if asked.keys() & {LEE, LEE_COVARIATES}:
        yield "Lee: the arm moves everyone's response one way, which is taken from the data."
    if WORST in asked:
        yield f"Worst case: a missing outcome is within the range seen{_ranges(appendix)}."
    always = {asked[name].label.split(",")[0] for name in asked.keys() & paragraph.ALWAYS}
    if always:
        others = ", and otherwise for everyone" * bool(asked.keys() - paragraph.ALWAYS)
        yield (
            f"Under {listed(sorted(always))} the effect is for those who would respond in either "
            f"arm{others}."
        )


def _ranges(appendix: Appendix) -> str:
    """Each outcome's least and greatest value, if there are few outcomes."""
    found = []
    for name in appendix.records(WORST):
        outcome = appendix.trial.outcomes[name]
        if outcome.range is not None:
            low, high = (f"{value:.5g}" for value in outcome.range)
            found.append(f"{low} to {high}" + f" for {quoted(name)}" * (len(appendix.fits) > 1))
    return f" ({'; '.join(found)})" if 0 < len(found) <= 4 else ""
