"""SBML models, translated for the engine."""
