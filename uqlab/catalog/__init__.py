"""Published models, ready to use."""

from uqlab.catalog.santonja_2012 import valencia

__all__ = ["valencia"]
