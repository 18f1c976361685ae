"""Published models, ready to use."""

from uqlab.catalog.ejima_2013 import contagion_by_age, social_contagion
from uqlab.catalog.energy_balance_2011.model import energy_balance
from uqlab.catalog.gonzalez_parra_2010 import obesity_by_age
from uqlab.catalog.santonja_2012 import valencia
from uqlab.catalog.thomas_2014 import prevalence_plateau

__all__ = [
    "contagion_by_age",
    "energy_balance",
    "obesity_by_age",
    "prevalence_plateau",
    "social_contagion",
    "valencia",
]
