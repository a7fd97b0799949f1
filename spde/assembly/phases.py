"""Marks among the instructions, which say what threads may do side by side.

    TASK a b TASK c d TASK e f JOIN g h
    └──────── one phase ─────────┘

The tasks of a phase may run in any order. None reads what another writes, but for buffers that
each fills before it reads them. `sharing` gives every thread its own copy of those.
"""

from collections.abc import Iterable

TASK = (-1,)
"""Begins a task, and ends the one before."""
JOIN = (-2,)
"""Ends a phase."""

Phase = list[int]
"""The row of the table at which each task begins, and then that at which the last one ends."""


def unmarked(marked: Iterable[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The instructions alone."""
    return [instruction for instruction in marked if instruction not in (TASK, JOIN)]


def phases_of(marked: Iterable[tuple[int, ...]]) -> list[Phase]:
    """The phases, by the rows that their instructions have without the marks."""
    phases = []
    bounds = []
    row = 0
    for instruction in marked:
        if instruction == TASK:
            bounds.append(row)
        elif instruction != JOIN:
            row += 1
        elif bounds:
            phases.append([*bounds, row])
            bounds = []
    return phases
