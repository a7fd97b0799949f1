"""A program as text: its regions, and then its instructions as assignments between them.

`values+64` is the place 64 numbers into the region `values`. docs/engine.md explains an example.
"""

from collections.abc import Iterable

from tfspde.spde.assembly.operands import Decoder, fft_length
from tfspde.spde.assembly.program import Instruction, Program
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.pointwise import REGISTER, Formula, Function
from tfspde.spde.kernels.simd import ROW


def region_lines(program: Program) -> list[str]:
    """A table of the regions of the work array."""
    lines = [f"{'offset':>7} {'size':>7}  region"]
    for region in program.regions:
        remark = "" if region.values is None else "  (fixed)"
        lines.append(f"{region.offset:7} {region.size:7}  {region.name}{remark}")
    return lines


def instruction_lines(program: Program, instructions: Iterable[Instruction]) -> list[str]:
    """One line for each instruction, and one for each formula of a POINTWISE."""
    printer = _Printer(program)
    return [line for instruction in instructions for line in printer.lines(instruction)]


def listing_line(operation: str, text: str) -> str:
    return f"{operation:10} {text}"


class _Printer:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._decoder = Decoder(program.indices())

    def lines(self, instruction: Instruction) -> list[str]:
        if instruction[0] != machine.POINTWISE:
            return [listing_line(*self._described(instruction))]
        _, at, count, size, shift, *_ = instruction
        place = f", from {shift} in the grid" if shift else ""
        lines = [listing_line("POINTWISE", f"on {size} numbers{place}:")]
        for formula in self._decoder.formulas(at, count):
            lines.append(listing_line("", f"  {self._name(formula.to)} ← {self._value(formula)}"))
        return lines

    def _described(self, instruction: Instruction) -> tuple[str, str]:
        """The name of the operation, and what it does."""
        name = self._name
        match instruction:
            case machine.BY_FOURS | machine.BY_TWOS, to, source, _, weights, *_:
                matrix = self._decoder.matrix(instruction)
                operation = "BY_FOURS" if instruction[0] == machine.BY_FOURS else "BY_TWOS"
                product = f"{name(weights)} @ {name(source)}"
                return operation, f"{name(to)} ← {product}  ({matrix.rows} × {matrix.columns})"

            case machine.BY_ENTRIES, to, source, _, weights, groups, width:
                product = f"{name(weights)} @ {name(source)}"
                return "BY_ENTRIES", f"{name(to)} ← {product}  ({groups} groups of 4 × {width})"

            case machine.FFT, panel, at, count, back, *_:
                length = fft_length(self._decoder.passes(at, count))
                transform = "fft_back" if back else "fft"
                return "FFT", f"{name(panel)} ← {transform}({name(panel)})  ({length} entries)"

            case machine.FOLD, first, size, *_:
                return "FOLD", f"{name(first)} ← fold({name(first)})  (2 × {size // ROW} rows)"

            case machine.COPY, to, source, rows, to_stride, source_stride, *_:
                extent = f"{rows} rows, strides {to_stride} and {source_stride}"
                return "COPY", f"{name(to)} ← {name(source)}  ({extent})"

            case machine.TRANSPOSE, to, source, tiles, to_stride, source_stride, *_:
                extent = f"{tiles} tiles, strides {to_stride} and {source_stride}"
                return "TRANSPOSE", f"{name(to)} ← {name(source)}  ({extent})"

            case machine.REMEMBER, to, source, states, _, terms, _:
                history = f"remember({name(source)}, {name(states)})"
                return "REMEMBER", f"{name(to)} ← {history}  ({terms} terms)"

            case machine.COMBINE, to, at, count, _, _, norms:
                terms_of_sum = self._decoder.terms(at, count)
                products = [f"{name(factors)}·{name(array)}" for factors, array in terms_of_sum]
                total = " + ".join(products) or "0"
                return "COMBINE", f"{name(to)} ← {total}  (squares to {name(norms)})"

        return "?", str(instruction)

    def _value(self, formula: Formula) -> str:
        """The right side of a formula."""
        function = Function(formula.function)
        a = self._argument(formula.a, formula.a_kind)
        b = self._argument(formula.b, formula.b_kind)
        if function not in (Function.ADD, Function.MULTIPLY):
            arguments = a if formula.a == formula.b else f"{a}, {b}"
            return f"{function.name.lower()}({arguments})"

        numbers = self._program.region_at(formula.numbers).values
        assert numbers is not None
        left = _affine(numbers[0], a, numbers[1])
        right = _affine(numbers[2], b, numbers[3])
        if function == Function.MULTIPLY:
            return f"({left})·({right})"
        return left if right == "0" else f"{left} + {right}"

    def _argument(self, offset: int, kind: int) -> str:
        """An operand of a formula. A fixed register holds one number, which is shown."""
        values = self._program.region_at(offset).values
        if kind == REGISTER and values is not None:
            return f"{values[0]:g}"
        return self._name(offset)

    def _name(self, offset: int) -> str:
        region = self._program.region_at(offset)
        within = offset - region.offset
        return f"{region.name}{within:+}" if within else region.name


def _affine(scale: float, operand: str, shift: float) -> str:
    """scale·operand + shift, without the parts that do nothing."""
    if scale == 0:
        return f"{shift:g}"
    scaled = operand if scale == 1 else f"{scale:g}·{operand}"
    return f"{scaled} + {shift:g}" if shift else scaled
