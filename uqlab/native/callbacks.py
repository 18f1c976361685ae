"""How a solver calls a kernel, and what a solver's own function needs to stand in for one."""

import ctypes
from typing import TypeVar

import numpy as np

from uqlab.native.machine_code import KERNEL

A = TypeVar("A")


def call_kernel(address: int, task: int, t: object, y: object, p: object, out: object) -> None:
    """By its address, so that one compiled solver serves every model."""
    KERNEL(address)(task, *(np.asarray(array).ctypes.data for array in (t, y, p, out)))


def array_at(address: int, like: A) -> A:
    """The numbers at an address that a kernel is given, as an array of the shape of another."""
    pointer = ctypes.cast(address, ctypes.POINTER(ctypes.c_double))
    return np.ctypeslib.as_array(pointer, np.shape(like))  # type: ignore[return-value, call-overload]
