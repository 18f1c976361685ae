"""Models and problems from the files of other tools."""
