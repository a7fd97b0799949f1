"""A finished program stays within its regions, and can be read."""

import re

import numpy as np
import pytest
from studies import ROOT, problem

from tfspde.spde.assembly.by_axes import AxisAssembler
from tfspde.spde.assembly.expressions import Clock, assemble, compiled_function
from tfspde.spde.assembly.operands import ProgramError, check_operands
from tfspde.spde.assembly.program import Program, table_of
from tfspde.spde.expressions.functions import FUNCTIONS
from tfspde.spde.expressions.tree import OPERATIONS, Call, evaluate
from tfspde.spde.kernels import machine
from tfspde.spde.solvers.stepping import Stepper
from tfspde.spde.space.box import Box

# Between them they use every operation of the machine.
STUDIES = {
    "matrices": {"drift": "x*u - u^3 + t*sin(u)", "lengths": [1, 2, 1], "modes": 3},
    "ffts": {"drift": "u - u^3", "modes": 200, "time_order": 0.8},
    "python": {"drift": lambda u: u - u**3, "lengths": [1, 2], "modes": 3},
}


def routine_of(**keys):
    return Stepper(problem(steps=4, **keys)).levels[0].routine


def instructions_of(routine):
    tables = [*(table for table, _ in routine.callbacks), routine.table]
    return [tuple(row) for table in tables for row in table.tolist()]


@pytest.mark.parametrize("name", STUDIES)
def test_the_check_finds_any_region_that_is_too_short_for_what_the_machine_touches(name):
    """The machine is run with NaN at the end of each region in turn, to see who reads or writes."""
    routine = routine_of(**STUDIES[name])
    program = routine.program
    instructions = instructions_of(routine)

    def run(poisoned):
        work = program.work()
        work[poisoned] = np.nan
        machine.run_table(work, routine.indices, table_of(instructions))
        return np.flatnonzero(np.isnan(work)).tolist()

    touched = 0
    for n, region in enumerate(list(program.regions)):
        last = region.offset + region.size - 1
        if region.size and run(last) != [last]:
            touched += 1
            program.regions[n] = region._replace(size=region.size - 1)
            with pytest.raises(ProgramError, match=f"takes {region.name}"):
                check_operands(program, instructions)
            program.regions[n] = region
    assert touched >= 8


def test_the_studies_use_every_operation_and_each_has_its_line():
    routines = [routine_of(**keys) for keys in STUDIES.values()]
    used = {row[0] for routine in routines for row in instructions_of(routine)}
    assert used == set(range(machine.COMBINE + 1))
    lines = "\n".join(routine.listing() for routine in routines).splitlines()
    listed = {line.split()[0] for line in lines if line[:1].isupper()}
    assert {getattr(machine, name) for name in listed - {"Python"}} == used
    assert "Python     function_values ← function(u_values)" in lines


def test_a_domains_listing_shows_the_products_and_the_formulas():
    listing = routine_of(drift="u^3", shape="disc", radius=1.0, lengths=None, modes=2).listing()
    assert "results ← whole_power(values, 3)" in listing
    assert "BLAS       projected ← from_grid(0, 0) @ results" in listing


def test_a_program_that_leaves_a_region_or_changes_fixed_values_is_not_finished():
    def assembler():
        return AxisAssembler((4,), Box((1.0,)).grid(4, [], None))

    short = assembler()
    short.assign({short.array("u"): {short.program.reserve(24, "noise"): 1.0}})
    with pytest.raises(ProgramError, match=r"takes noise\[0:32\], but that region has 24 numbers"):
        short.finish()

    fixed = assembler()
    fixed.assign({fixed.ones: {fixed.array("u"): 1.0}})
    with pytest.raises(ProgramError, match="writes to ones, whose values are fixed"):
        fixed.finish()


@pytest.mark.parametrize("operation", OPERATIONS)
def test_every_operation_has_a_compiled_form_that_agrees_with_numpy(operation):
    values = {"a": np.linspace(-1.5, 2.5, 64), "b": np.linspace(3, 0.1, 64)}
    binary = operation not in FUNCTIONS or FUNCTIONS[operation].arguments == 2
    call = Call(operation, ("a", "b") if binary else ("a",))
    program = Program()
    panels = {name: program.place(array) for name, array in values.items()}
    result = program.reserve(64)
    code = assemble(program, Clock(), [(call, result)], panels, np.array)
    work = program.work()
    machine.run_table(work, program.indices(), table_of([(machine.POINTWISE, *code, 64, 0)]))
    np.testing.assert_allclose(work[result:][:64], evaluate(call, values), rtol=1e-14, atol=1e-15)


def test_a_function_with_no_compiled_form_is_named():
    with pytest.raises(NotImplementedError, match="cbrt has no compiled form"):
        compiled_function("cbrt")


def test_the_manual_shows_the_listing_that_its_code_prints_and_explains_the_factors(capsys):
    page = (ROOT / "docs" / "engine.md").read_text("utf-8")
    code, shown = re.search(r"```python\n(.*?)```\n\n```text\n(.*?)```", page, re.DOTALL).groups()
    exec(code, variables := {})
    assert capsys.readouterr().out == shown

    program = Stepper(variables["problem"]).levels[0].routine.program
    factors = [region.values for region in program.regions if region.name.startswith("factors")]
    rates = (np.pi * np.arange(1, 9)) ** 2
    gain = -np.expm1(-rates / 100) / rates
    np.testing.assert_allclose(factors, [np.exp(-rates / 100) + gain, -gain, 1 / rates], rtol=1e-13)
