"""Changes to a model's parameters, and their effects."""
