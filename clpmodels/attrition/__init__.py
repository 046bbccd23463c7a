"""The attrition appendix of a trial: rates of response, tests, and a `CLP` fit for each method."""

from clpmodels.attrition.model import Attrition
from clpmodels.attrition.results import AttritionResults

__all__ = ["Attrition", "AttritionResults"]
