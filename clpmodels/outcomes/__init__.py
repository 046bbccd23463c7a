"""Kinds of outcome: how the data become each row's response. A kind is a class in one file."""

from clpmodels.outcomes.bins import READINGS
from clpmodels.outcomes.chosen.manski import Ladder
from clpmodels.outcomes.chosen.odds import Odds
from clpmodels.outcomes.extremes import Extremes
from clpmodels.outcomes.histories import Histories
from clpmodels.outcomes.kind import Outcome
from clpmodels.outcomes.means import Means
from clpmodels.outcomes.nodes import Nodes
from clpmodels.outcomes.numeric import Continuous, Values
from clpmodels.outcomes.signals import Signals
from clpmodels.outcomes.states import States

#: Every kind, by its name in saved files.
KINDS: dict[str, type[Outcome]] = {
    "states": States,
    "values": Values,
    "continuous": Continuous,
    "means": Means,
    "signals": Signals,
    "ladder": Ladder,
    "odds": Odds,
    "histories": Histories,
    "nodes": Nodes,
    "extremes": Extremes,
    **READINGS,
}
