"""Graphs and solvers as machine code. Only this folder imports llvmlite."""
