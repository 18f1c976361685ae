"""Lays out the findings, figures, tables and warnings that results offer."""
