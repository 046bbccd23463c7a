"""A `Record` as the sections of a saved file, and back."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from clpmodels._typing import Floats
from clpmodels.crossfit.fit import Fit, Split
from clpmodels.crossfit.observed import Observed
from clpmodels.crossfit.signals import Signals
from clpmodels.outcomes.payoff import Form, Payoff, payoff
from clpmodels.outcomes.saved import from_plain, to_plain
from clpmodels.outcomes.terms import Step
from clpmodels.problem.design import Design, problem_of
from clpmodels.problem.objective import Objective, Resolved
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import Structure
from clpmodels.problem.target import Target
from clpmodels.record import Record
from clpmodels.sample.weights import Weights
from clpmodels.storage import archive, migrations, values
from clpmodels.storage.schema import Section, Sizes, built, written

# ---- Writing


def save(path: archive.FilePath, record: Record) -> None:
    fit, problem = record.fit, problem_of(record.design)
    estimated = tuple(map(_write_target, record.estimates.objectives.values()))
    sections = {
        "description": written("description", record.description),
        "design": _write_design(fit.structure),
        "unrestricted_design": problem.wider and _write_design(problem.wider),
        "targets": _write_targets(record, problem),
        "index": record.index,
        "rows": written("rows", fit.data),
        "weights": _write_weights(fit.data.weights),
        "fit": written("fit", fit),
        "splits": tuple(map(_write_split, fit.splits)),
        "estimates": written("estimates", record.estimates, targets=estimated),
    }
    writer = values.Writer()
    archive.write(path, writer.encode(sections), writer.arrays)


def _write_design(structure: Structure) -> Section:
    selection: Any = structure.selection
    if selection:
        both = selection.both and _write_design(selection.both)
        selection = written("selection", selection, both_directions=both)
    steps = tuple((row, _write_function(form)) for row, form in structure.stepped)
    outcome = to_plain(structure.outcome)
    return written(
        "design", structure, outcome=outcome, selection=selection, step_restrictions=steps
    )


def _write_targets(record: Record, problem: Problem) -> Section:
    """A design's target that varies with the data is a function, so only its name is kept."""
    default = problem.targets if problem.has_targets else {}

    def listed(targets: Any) -> tuple[tuple[str, Section | None], ...]:
        fixed = {n: _write_target(t.objective) for n, t in problem.resolved(targets).items()}
        return tuple((name, fixed.get(name)) for name in targets)

    return {
        "stated": tuple((name, _write_target(target)) for name, target in record.stated.items()),
        "numerators_only": record.joint,
        "default": listed(default),
        "added": tuple(name for name in default if name in problem.added),
        "on_request": listed(problem.on_request),
    }


def _write_target(target: Objective) -> Section:
    section = written("target", target, unrestricted=target.wider and _write_target(target.wider))
    forms = {name: q.form for name, q in section.items() if isinstance(q, Payoff)}
    functions = {name: _write_function(form) for name, form in forms.items() if form}
    return section | {"functions": functions} if functions else section


def _write_function(form: Form) -> Section:
    kinds = {term: "step" if isinstance(term, Step) else "product" for term in form.terms}
    terms = tuple((kind, written(kind, term)) for term, kind in kinds.items())
    return written("function", form, terms=terms, coefficients=tuple(form.terms.values()))


def _write_weights(weights: Weights) -> Section:
    strata = weights.strata and written("strata", weights.strata)
    followup = weights.followup and written("followup", weights.followup)
    collapsed = weights.collapsed and written("collapsed", weights.collapsed)
    return written("weights", weights, strata=strata, followup=followup, collapsed=collapsed)


def _write_split(split: Split) -> Section:
    signals = tuple(written("signal", part) for part in split.signals.nuisances)
    return written("split", split, signals=signals)


# ---- Reading


def load(path: archive.FilePath, max_bytes: int | None) -> Record:
    return archive.read(path, _read, max_bytes)


def _read(content: Any, version: int, arrays: archive.Arrays) -> Record:
    if version in migrations.RELEASES:
        file = migrations.migrated(content, version, cache(arrays))
    else:
        file = values.decode(content, cache(arrays))
    structure = _read_design(file["design"])
    wider = file["unrestricted_design"] and _read_design(file["unrestricted_design"])
    targets, index = file["targets"], file["index"]
    sizes = _sizes(file["design"]) | {"N": len(index), "n": len(file["rows"]["arm"])}
    wider_sizes = _sizes(file["unrestricted_design"]) if wider else {}

    def objective(stored: Section) -> Objective:
        return _read_target(stored, sizes, wider_sizes)

    def offered(listed: Any) -> dict[str, Target]:
        return {
            name: Resolved(objective(own), structure.types) if own else Target.varying(_not_saved)
            for name, own in listed
        }

    own, asked = offered(targets["default"]), offered(targets["on_request"])
    added = {name: own.pop(name) for name in targets["added"]}
    stated = {name: objective(stored) for name, stored in targets["stated"]}
    estimated = dict(zip(stated, map(objective, file["estimates"]["targets"]), strict=True))
    fit = _read_fit(file, structure, sizes)
    sizes |= {"T": len(stated), "2T": 2 * len(stated), "L": 1 + len(fit.splits[0].others)}
    return Record(
        index=index,
        design=Design(Problem(structure, own, wider, added=added, on_request=asked)),
        fit=fit,
        description=built("description", file["description"], {}),
        stated=stated,
        joint=targets["numerators_only"],
        estimates=built(
            "estimates", file["estimates"], sizes, objectives=estimated, weights=fit.data.weights
        ),
    )


def _sizes(design: Section) -> Sizes:
    """The numbers of a design's rows, types, cells and arms. Signals are the cells of one arm."""
    rows = len(design["rows"])
    arms = [arm for arm, _ in design["cells"]] or [0] * (rows - len(design.get("senses", ())))
    if not 0 <= min(arms) <= max(arms) < len(arms):
        raise ValueError("design.cells holds other arms than the design can have")
    return {"k": rows, "d": len(design["types"]), "K": len(arms), "Z": arms[-1] + 1}


def _read_design(stored: Section) -> Structure:
    sizes, selection = _sizes(stored), stored.get("selection")
    if selection:
        both = selection.get("both_directions")
        selection = built("selection", selection, {}, both=both and _read_design(both))
    steps = tuple(
        (row, _read_function(function, sizes["d"]))
        for row, function in stored.get("step_restrictions", ())
    )
    outcome = from_plain(stored["outcome"])
    return built("design", stored, sizes, outcome=outcome, selection=selection, stepped=steps)


def _read_target(stored: Section, sizes: Sizes, wider_sizes: Sizes) -> Objective:
    """`wider_sizes` are those of the unrestricted design, if the file has that."""
    if "d" in sizes:
        sizes = sizes | {"q": stored.get("arms", 1) * sizes["d"]}
    payoffs = {
        name: payoff(stored[name], _read_function(function, stored[name].shape[-1]))
        for name, function in stored.get("functions", {}).items()
    }
    wider = stored.get("unrestricted")
    return built(
        "target", stored | payoffs, sizes, wider=wider and _read_target(wider, wider_sizes, {})
    )


def _read_function(stored: Section, length: int) -> Form:
    terms = [built(kind, term, {}) for kind, term in stored["terms"]]
    weighted = dict(zip(terms, stored["coefficients"], strict=True))
    return built("function", stored, {"q": length}, terms=weighted)


def _read_fit(file: Section, structure: Structure, sizes: Sizes) -> Fit:
    stored = file["weights"]
    optional = "strata", "followup", "collapsed"
    parts = {n: built(n, stored[n], sizes) for n in optional if stored.get(n)}
    weights = built("weights", stored | parts, sizes)
    data = built("rows", file["rows"], sizes, weights=weights)
    splits = tuple(_read_split(split, data, structure, sizes) for split in file["splits"])
    if len({len(split.others) for split in splits}) != 1:
        raise ValueError("the splits hold different numbers of learners")
    sizes = sizes | {"U": len(splits[0].fold)}
    return built("fit", file["fit"], sizes, structure=structure, data=data, splits=splits)


def _read_split(stored: Section, data: Observed, structure: Structure, sizes: Sizes) -> Split:
    folds = len(np.unique(stored["fold"]))
    if not set().union(*stored.get("unconditional_in", {}).values()) <= set(range(folds)):
        raise ValueError("split.unconditional_in holds other folds than the split has")
    parts = tuple(built("signal", part, sizes) for part in stored["signals"])
    sizes = sizes | {"U": len(stored["fold"]), "F": folds}
    return built("split", stored, sizes, signals=Signals(data, structure.cell_arm, parts))


def _not_saved(data: pd.DataFrame) -> Floats:
    raise AssertionError("A varying target is refused before this, as there are no data.")
