"""Equations as text, turned into compiled code and integrated in batches."""
