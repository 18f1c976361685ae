"""PEtab problems, of format version 1."""
