"""PEtab problems, of format versions 1 and 2."""
