"""Published models, ready to use."""

from uqlab.catalog.santonja_2012 import valencia
from uqlab.catalog.thomas_2014 import prevalence_plateau

__all__ = ["prevalence_plateau", "valencia"]
