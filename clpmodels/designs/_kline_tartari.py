"""The Jobs First experiment: flows between states of earnings and welfare receipt."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from clpmodels.designs._arguments import aligned, numbers
from clpmodels.exceptions import CLPError, listing
from clpmodels.outcomes.states import States
from clpmodels.problem.about import FLOW, describe
from clpmodels.problem.design import Design
from clpmodels.problem.problem import Problem
from clpmodels.problem.structure import Structure, differenced, from_paths, product
from clpmodels.problem.target import Cells, Target

Type = tuple[str, str]

STATES = ("0n", "1n", "2n", "0p", "1p", "2p")
#: G1 to G9, as (state under AFDC, state under Jobs First).
FLOWS: tuple[Type, ...] = (
    ("0n", "1p"), ("0p", "0n"), ("2n", "1p"), ("0p", "2n"), ("0p", "1p"),
    ("0p", "1n"), ("1n", "1p"), ("0p", "2p"), ("2p", "1p"),
)  # fmt: skip

#: The finest earnings bins, b1 to b8, that each band of earnings covers.
BINS = {
    "0": (), "1": (1, 2, 3, 4, 5), "2": (6, 7, 8),
    "l1": (1,), "l2": (2,), "l3": (3, 4, 5),
    **{f"b{i}": (i,) for i in range(1, 9)},
}  # fmt: skip
#: Bin j holds earnings in (EDGES[j - 1], EDGES[j]] times the poverty line. Bin 8 is open.
EDGES = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.4)
_FIVE, _THREE, _HIGH = ("b1", "b2", "b3", "b4", "b5"), ("l1", "l2", "l3"), ("b6", "b7", "b8")


@dataclass(frozen=True)
class _Spec:
    """The bands that states are split into, and the flows (1 to 9) into 1r that are split."""

    rows: dict[str, tuple[str, ...]]
    split: tuple[int, ...] = ()
    sharp: bool = False


_THIRTEEN = {"1n": _FIVE, "2n": _HIGH, "2p": _HIGH}
_SPECS = {
    "sharp": _Spec({}, sharp=True),
    "granular": _Spec({"1n": _FIVE, "2n": _HIGH, "1p": _FIVE, "2p": _HIGH}, sharp=True),
    "5x9": _Spec({}),
    "5x13": _Spec({}, (7,)),
    "7x11": _Spec({"1p": _THREE}, (3,)),
    "7x25": _Spec({"2n": _HIGH}, (3,)),
    "9x25": _Spec({"1n": _THREE, "2n": _HIGH}, (1, 5)),
    "11x29a": _Spec({"1n": _FIVE, "2n": _HIGH}, (1, 5)),
    "11x29b": _Spec({"1n": _THREE, "2n": _HIGH, "2p": _HIGH}, (1, 5)),
    "11x53": _Spec({"1n": _FIVE, "2n": _HIGH}, (3, 7)),
    "13x25": _Spec(_THIRTEEN),
    "13x33": _Spec(_THIRTEEN, (1, 5)),
    "13x45": _Spec(_THIRTEEN, (1, 3, 5)),
}


def _variant(structure: Structure) -> str:
    system = re.search(r"\((\d+x\d+\w?)\)", structure.title)
    return (
        f", in the {system[1]} system of {{khandamiryan2026}}, which is not sharp" if system else ""
    )


_TITLE = describe(
    "Kline-Tartari",
    "bounds on the responses to a welfare reform in the model of {kline2016}",
    {FLOW: "a flow between two states, as a share of those in the first under AFDC"},
    variant=_variant,
)


def kline_tartari(spec: str = "sharp") -> Design:
    r"""Bounds on the responses to Connecticut's Jobs First reform (Kline and Tartari 2016).

    Arm 0 is AFDC and arm 1 is Jobs First. A state joins earnings (``0`` none, ``1`` up to the
    poverty line, ``2`` above it) and welfare (``n`` off, ``p`` on). `kline_tartari_states` makes
    the states from earnings and welfare receipt.

    Parameters
    ----------
    spec : str
        The linear system. ``"sharp"`` (12 rows × 15 types) has the six states, and ``"granular"``
        (36 × 115) splits earnings into eight bins. The systems of Khandamiryan and Semenova (2026)
        are named for their shape, and are listed in the notes. Every system accepts granular
        states, and merges them as it needs.

    Returns
    -------
    Design
        Its targets are each of the nine flows, such as ``"2n->1r"``, as a share of those in its
        state of origin under AFDC, and ``"take-up work"``, ``"take-up welfare"`` and
        ``"exit welfare"``. Systems that split states add the flows between bins, such as
        ``"b6n->1r"``.

    Notes
    -----
    Revealed preference leaves a woman in her state, or allows one of nine flows. With
    :math:`\beta_{st}` the share who are in state :math:`s` under AFDC and :math:`t` under Jobs
    First,

    .. math:: P(s \mid \text{AFDC}) = \sum_t \beta_{st}, \qquad
              P(t \mid \text{Jobs First}) = \sum_s \beta_{st}.

    A woman who stays in her state keeps her bin of earnings, except in ``1p``. A flow may join any
    bin of its origin to any bin of its destination.

    The systems below keep only the differences between the arms' shares. They forget that a flow
    cannot exceed its origin, and so are not sharp. Use them for replication. States are split into
    the bins ``b1`` to ``b8`` or, where marked with a 3, into ``l1``, ``l2`` and ``l3``, which are
    ``b1``, ``b2``, and ``b3`` to ``b5``.

    ======  =====================  ===========================================
    spec    States that are split  Flows whose destination 1r is split in five
    ======  =====================  ===========================================
    5x9     none                   none
    5x13    none                   1n->1r
    7x11    1p (3)                 2n->1r (3)
    7x25    2n                     2n->1r
    9x25    1n (3), 2n             0n->1r, 0r->1r
    11x29a  1n, 2n                 0n->1r, 0r->1r
    11x29b  1n (3), 2n, 2p         0n->1r, 0r->1r
    11x53   1n, 2n                 2n->1r, 1n->1r
    13x25   1n, 2n, 2p             none
    13x33   1n, 2n, 2p             0n->1r, 0r->1r
    13x45   1n, 2n, 2p             0n->1r, 0r->1r, 2n->1r
    ======  =====================  ===========================================

    ``"7x11"`` also assumes that no flow but ``2n->1r`` lands in ``l1`` or ``l2``, and that the
    stayers in ``1p`` leave those two bins' shares unchanged. Its bounds are not valid without that.

    References
    ----------
    Kline and Tartari (2016). Bounding the Labor Supply Responses to a Randomized Welfare
    Experiment: A Revealed Preference Approach. *American Economic Review* 106, 972–1014.

    Khandamiryan and Semenova (2026). Adaptive Estimation of Aggregated Values of Conditional Linear
    Programs. arXiv:2606.08359.

    Examples
    --------
    >>> from clpmodels import datasets, designs
    >>> designs.kline_tartari().bounds(datasets.kline_tartari_shares(), "1n->1r").round(3)
            lower  upper
    1n->1r  0.382  0.987
    """
    if spec not in _SPECS:
        raise CLPError(f"spec={spec!r} is unknown. Choose from {listing(_SPECS)}.")
    plan = _SPECS[spec]
    parts = {s: [band + s[-1] for band in plan.rows.get(s, [s[:-1]])] for s in STATES}
    states = [part for state in STATES for part in parts[state]]
    flows = [t for number in range(1, 10) for t in _flow_types(number, plan, parts)]
    stayers = [(a, b) for s in STATES for a in parts[s] for b in parts[s] if a == b or s == "1p"]
    finer = [band + welfare for welfare in "np" for band in BINS]
    state_of = {label: s for label in finer for s in states if within(label, s)}
    assumed = ["by revealed preference, a woman keeps her state or takes one of the nine flows"]
    if set(plan.rows) - {"1p"}:
        assumed.append("one who keeps her state keeps her bin of earnings, except in 1p")
    if spec == "7x11":
        assumed.append("no flow but 2n->1r lands in l1 or l2")
    structure = from_paths(
        flows + stayers if plan.sharp else flows,
        [states, states],
        lambda t: [state_of[label] for label in t],
        flow_name,
        title=f"{_TITLE} ({spec})",
        arms=("AFDC", "Jobs First"),
        outcome=States(
            ("outcome",), tuple(pair for pair in state_of.items() if pair[0] != pair[1])
        ),
        assumptions=tuple(assumed),
    )
    targets = _targets(flows, None if plan.sharp else states)
    stay = frozenset(s for s in states if coarse(s) != "1p")
    if plan.sharp:
        every = partial(from_paths, product([states] * 2), [states] * 2)
        return Design(Problem(structure, targets, every, stay))
    # The last state below the poverty line on welfare is the one whose row is redundant.
    rows = [s for s in states if s in stay] + parts["1p"][:-1]
    return Design(Problem(differenced(structure, rows), targets, stayers=stay))


def kline_tartari_states(
    earnings: ArrayLike, welfare: ArrayLike, poverty_line: ArrayLike, *, granular: bool = False
) -> pd.Series:
    """Each row's state in `kline_tartari`, such as ``"1p"``, or ``"b3p"`` if granular.

    A bin includes its upper edge, so earnings at the poverty line are in band 1 and bin b5.

    Parameters
    ----------
    earnings : Series or array
        Each row's earnings.
    welfare : Series or array
        1 or True on welfare, and 0 or False off it.
    poverty_line : Series, array or number
        In the units of `earnings`, and for the same period.
    granular : bool
        Use the bins b1 to b5, the fifths of the poverty line, and b6, b7 and b8, which run to 1.2
        times it, to 1.4 times it and beyond. Every `spec` accepts these states.

    Returns
    -------
    Series
        With the index of the first Series given. Other Series are matched to it by index. The
        state is missing wherever one of the three inputs is.

    Examples
    --------
    >>> from clpmodels import designs
    >>> earnings, welfare = [0, 600, 1000, 1500], [1, 1, 0, 0]
    >>> designs.kline_tartari_states(earnings, welfare, 1000).tolist()
    ['0p', '1p', '1n', '2n']
    >>> designs.kline_tartari_states(earnings, welfare, 1000, granular=True).tolist()
    ['0p', 'b3p', 'b5n', 'b8n']
    """
    columns = aligned({"earnings": earnings, "welfare": welfare, "poverty_line": poverty_line})
    earned, receipt, line = (numbers(column, name) for name, column in columns.items())
    if np.any(line == 0):
        raise CLPError("poverty_line has zeros. It must be positive, or missing.")
    if not np.all(np.isin(receipt, (0, 1)) | np.isnan(receipt)):
        raise CLPError("welfare must be 0 or 1. For amounts, give welfare > 0 where it is known.")
    # Rounding must not lift earnings that are on an edge over it. Stata stores single precision.
    dtypes = [str(columns[name].dtype).lower() for name in ("earnings", "poverty_line")]
    rounding = 2.5e-7 if {"float32", "float[pyarrow]"} & set(dtypes) else 1e-12
    bins = np.searchsorted(np.multiply(EDGES, 1 + rounding), earned / line)
    bands = ["0", *(f"b{j}" if granular else "1" if j <= 5 else "2" for j in range(1, 9))]
    labels = np.array([[band + "n", band + "p"] for band in bands], dtype=object)
    states = labels[bins, (receipt == 1).astype(int)]
    # Zero earnings need no poverty line, but keeping only those rows would select on the outcome.
    states[np.isnan(earned + receipt + line)] = None
    return pd.Series(states, columns["earnings"].index, name="state")


def coarse(state: str) -> str:
    """The one of the six states that a finer one belongs to."""
    return next(s for s in STATES if within(state, s))


def within(state: str, other: str) -> bool:
    """Whether `state` is `other` or a part of it."""
    bins, others = BINS[state[:-1]], BINS[other[:-1]]
    return state[-1] == other[-1] and set(bins) <= set(others) and bool(bins) == bool(others)


def flow_name(type_: Type) -> str:
    """On welfare, a mover reports truthfully (r), or under-reports (u) above the line."""
    if type_[0] == type_[1] or coarse(type_[0]) == coarse(type_[1]):
        return "->".join(type_)
    return "->".join(s.replace("p", "u" if coarse(s) == "2p" else "r") for s in type_)


def _flow_types(number: int, plan: _Spec, parts: dict[str, list[str]]) -> list[Type]:
    origin, destination = FLOWS[number - 1]
    reached = parts[destination]
    if destination == "1p" and not plan.sharp:
        if "1p" not in plan.rows:
            reached = [band + "p" for band in _FIVE] if number in plan.split else reached
        elif number not in plan.split:
            reached = reached[-1:]
    return [(a, b) for a in parts[origin] for b in reached]


def _targets(flows: list[Type], states: Sequence[str] | None) -> dict[str, Target]:
    """`states` is given for a system of differences, whose types leave out the stayers."""

    labels = {label for flow in flows for label in flow}.union(STATES, states or ())
    finer = [band + welfare for welfare in "np" for band in BINS]
    parts = {label: {part for part in finer if within(part, label)} for label in labels}

    def share(origins: Sequence[str], destinations: Sequence[str]) -> Target:
        starts = {part for label in origins for part in parts[label]}
        stops = {part for label in destinations for part in parts[label]}
        per: Any = lambda t: t[0] in starts  # noqa: E731
        if states is not None:
            per = Cells(tuple((0, s) for s in states if s in starts))
        return Target(lambda t: t[0] in starts and t[1] in stops, per, limits=(0, 1))

    targets = {flow_name(flow): share([flow[0]], [flow[1]]) for flow in FLOWS}
    targets["take-up work"] = share(["0n", "0p"], ["1n", "2n", "1p", "2p"])
    targets["take-up welfare"] = share(["0n", "1n", "2n"], ["0p", "1p", "2p"])
    targets["exit welfare"] = share(["0p"], ["0n", "1n", "2n"])
    by_origin = [(a, coarse(b)) for a, b in flows]
    by_destination = [(coarse(a), b) for a, b in flows]
    for flow in by_origin + by_destination + flows:
        if flow_name(flow) not in targets:
            targets[flow_name(flow)] = share([flow[0]], [flow[1]])
    return targets
