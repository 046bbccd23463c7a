"""All that the table, the figure and the paragraph are made from."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from clpmodels._typing import Floats
from clpmodels.attrition.methods import Fits, Method
from clpmodels.attrition.response import Response
from clpmodels.attrition.trial import Trial
from clpmodels.record import Record
from clpmodels.report.notes import crossing_notes
from clpmodels.report.phrases import listed, opening_fact, quoted
from clpmodels.results import record_of


@dataclass(frozen=True, eq=False)
class Appendix:
    """A trial, and for each of its outcomes the response and the methods' fits.

    `left_out` has the notes on methods that were fitted to no outcome.
    """

    trial: Trial
    responses: dict[str, Response]
    methods: dict[str, Method]
    fits: dict[str, Fits]
    left_out: list[str]
    seed: int

    @property
    def arms(self) -> list[Any]:
        return self.trial.assignment.arms

    def table(self, outcome: str) -> Floats:
        """The (treated arms, methods, 4) bounds and limits, NaN where a method could not run."""
        table = np.full((len(self.arms) - 1, len(self.methods), 4), np.nan)
        for j, method in enumerate(self.methods):
            table[:, j] = self.fits[outcome].tables.get(method, np.nan)
        return table

    def records(self, method: str) -> dict[str, Record]:
        """A method's fits, for the outcomes that have one."""
        ran = {name: own.results for name, own in self.fits.items() if method in own.results}
        return {name: record_of(results[method]) for name, results in ran.items()}

    @cached_property
    def warnings(self) -> list[tuple[str, str]]:
        """Each kind of warning once, after the fits that gave it."""
        return self._gathered(
            (outcome, method, message)
            for outcome, own in self.fits.items()
            for method, messages in own.warnings.items()
            for message in messages
        )

    @cached_property
    def remarks(self) -> list[str]:
        """The fact behind each warning, and the bounds that cross."""
        crossing = self._gathered(
            (outcome, method, note)
            for method in self.methods
            for outcome, record in self.records(method).items()
            for note in crossing_notes(record)
        )
        return [f"{where}: {opening_fact(note)}" for where, note in (*self.warnings, *crossing)]

    @cached_property
    def failures(self) -> list[tuple[str, str]]:
        """Each reason for a blank once, after the fits that it stopped."""
        return self._gathered(
            (outcome, method, message)
            for outcome, own in self.fits.items()
            for method, message in own.failures.items()
        )

    def _gathered(self, found: Iterable[tuple[str, str, str]]) -> list[tuple[str, str]]:
        """Messages that differ only in their figures and labels are of one kind."""
        kinds: dict[str, dict[tuple[str, str], str]] = {}
        for outcome, method, message in found:
            kind = " ".join(re.findall(r"[a-z]+", re.sub(r"'[^']*'", "", message))[:8])
            kinds.setdefault(kind, {}).setdefault((outcome, method), message)
        gathered = []
        for messages in kinds.values():
            message = next(iter(messages.values()))
            where = f"For {self._where([fit for fit in messages if messages[fit] == message])}"
            if like := [fit for fit in messages if messages[fit] != message]:
                where += f", and likewise for {self._where(like)}"
            gathered.append((where, re.sub(r"'ate(?:\[(\d+)\])?'", self._effect, message)))
        return gathered

    def _effect(self, target: re.Match[str]) -> str:
        """The table has no targets' names."""
        return f"the effect of {quoted(self.arms[int(target[1])])}" if target[1] else "the effect"

    def _where(self, fits: list[tuple[str, str]]) -> str:
        """Some (outcome, method) pairs in a few words."""
        methods: dict[str, list[str]] = {}
        for outcome, method in fits:
            methods.setdefault(outcome, []).append(method)
        outcomes: dict[str, list[str]] = {}
        for outcome, own in methods.items():
            which = "every method" if len(own) == len(self.methods) > 1 else "; ".join(own)
            outcomes.setdefault(which, []).append(quoted(outcome))
        return listed(f"{listed(names)} ({which})" for which, names in outcomes.items())
