"""Whole studies drawn at random, small enough for the plain engine.

`draw_study(seed)` gives keys for `studies.document`, `studies.study` or `studies.problem`.
To add a feature, write a function that adds its keys, and list it in `FEATURES`. If the keys have
units, convert them in `in_other_units` too.

TFSPDE_DRAWS sets how many studies each test draws, and TFSPDE_FIRST_DRAW the first seed.
"""

import math
import os

import numpy as np
from studies import DISC, SQUARE, problem

import tfspde
from tfspde.spde.evolution import Evolution
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, INTEGRAL
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.space.boundaries import CONDITIONS

TRIANGLE = SQUARE | {"vertices": [[0, 0], [1.2, 0], [0.3, 1]]}
MOST_MODES = {1: 18, 2: 7, 3: 2}
"""On a box, by its dimension."""
MOST_DERIVATIVES = 4
RECURRENT_STEPS = 320
# A drawn drift may need derivatives that a domain does not have. Any other refusal is a failure.
EXPECTED_REFUSALS = ("need a box", "only a box has")


def seeds(default):
    """The seeds for a test that draws so many studies, unless the environment says otherwise."""
    first = int(os.environ.get("TFSPDE_FIRST_DRAW", 0))
    return range(first, first + int(os.environ.get("TFSPDE_DRAWS", default)))


class Draw:
    """A study as it is being drawn: its keys so far, and random choices that suit them."""

    def __init__(self, generator, linear):
        self.generator = generator
        self.linear = linear
        """Whether the study must have an exact law."""
        self.keys = {"rho": None}
        self.field_names = ["u"]

    def chance(self, probability):
        return self.generator.random() < probability

    def one_of(self, *options):
        return options[self.generator.integers(len(options))]

    def number(self, low, high):
        return round(float(self.generator.uniform(low, high)), 3)

    def whole(self, low, high):
        return int(self.generator.integers(low, high + 1))

    def levels(self, low, high, count):
        """At most `count` different whole numbers, rising. One alone comes without a list."""
        numbers = sorted({self.whole(low, high) for _ in range(count)})
        return numbers if len(numbers) > 1 else numbers[0]

    @property
    def modes(self):
        """Of the finest level."""
        modes = self.keys["modes"]
        by_axis = modes.values() if isinstance(modes, dict) else [modes]
        return int(max(map(np.max, by_axis)))

    @property
    def axes(self):
        lengths = self.keys["lengths"]
        return "xy" if lengths is None else "xyz"[: len(lengths)]

    @property
    def evolution(self):
        return Evolution(self.keys.get("time_order", 1.0))

    def tables(self):
        """The keys of u, and those of each further field."""
        return [self.keys, *self.keys.get("fields", {}).values()]

    def of_place(self):
        """A smooth function of one coordinate, which on a periodic box is periodic."""
        if not self.axes:
            return f"({self.number(-1, 1)})"
        axis = self.one_of(*self.axes)
        if self.keys["boundary"] == "periodic":
            length = self.keys["lengths"][self.axes.index(axis)]
            return f"{self.one_of('sin', 'cos')}(2*pi*{axis}/{length})"
        return self.one_of(axis, f"{axis}^2", f"cos(2*{axis})", f"(1 - {axis}/2)")

    def expression(self, depth, derivatives=0, polynomial=False):
        """An expression of the size of the fields, with at most so many nested derivatives."""
        if depth == 0:
            field = self.one_of(*self.field_names)
            if polynomial or self.chance(0.75):
                return self.one_of(field, field, field, f"(0.5 + {field})")
            return self.one_of(self.of_place(), self.of_place(), "(t + 0.5)")

        def inner(used=0):
            return self.expression(self.whole(0, depth - 1), derivatives - used, polynomial)

        # Each derivative is scaled by the shortest wave, so that an explicit step stays tame.
        scale = round(0.3 / self.modes, 4)
        forms = [lambda: f"{inner()}*{inner()}", lambda: f"({inner()} - {inner()}^2)"]
        if not polynomial:
            forms.append(lambda: f"{self.one_of('sin', 'cos', 'exp')}(0.4*{inner()})")
        if derivatives >= 1:
            forms += 2 * [lambda: f"({scale}*d{self.one_of(*self.axes)}({inner(1)}))"]
            power = self.one_of(-1, 0, 0.3)
            forms.append(lambda: f"(0.5*integral({inner(1)}))")
            forms.append(lambda: f"(0.3*fractional({inner(1)}, {power}))")
        if derivatives >= 2:
            forms.append(lambda: f"({scale}^2*laplacian({inner(2)}))")
        return f"({self.one_of(*forms)()})"


def space(draw):
    kind = draw.generator.choice(["box", "disc", "polygon"], p=[0.82, 0.13, 0.05])
    count = draw.one_of(1, 1, 2)
    if kind == "box":
        dimension = int(draw.generator.choice([1, 2, 3], p=[0.65, 0.32, 0.03]))
        draw.keys["lengths"] = [draw.number(0.8, 1.6) for _ in range(dimension)]
        draw.keys["boundary"] = draw.one_of("dirichlet", *CONDITIONS)
        draw.keys["modes"] = draw.levels(1, MOST_MODES[dimension], count)
        return
    draw.keys |= DISC if kind == "disc" else TRIANGLE
    draw.keys["boundary"] = draw.one_of("dirichlet", "neumann")
    draw.keys["modes"] = draw.levels(1, 3 if kind == "disc" else 2, count)


def no_space(draw):
    """In place of `space`."""
    draw.keys |= {"lengths": [], "boundary": "dirichlet", "modes": 1}


def at_the_eigenvalue_one(draw):
    """With no space there is no eigenvalue, so the spectra become numbers."""
    for table in draw.tables():
        for key in table.keys() & {"operator", "sigma", "initial_spectrum"}:
            if table[key] is not None:
                table[key] = table[key].replace("eigenvalue", "1")


def time_steps(draw):
    draw.keys["final_time"] = draw.number(0.05, 0.4)
    if np.size(draw.keys["modes"]) == 1:
        draw.keys["steps"] = draw.levels(1, 6, draw.whole(1, 3))
    elif draw.chance(0.5):
        draw.keys["steps"] = draw.whole(1, 5)
    else:
        draw.keys["steps"] = [draw.whole(1, 2), draw.whole(3, 5)]
    if np.min(draw.keys["steps"]) > 1 and draw.chance(0.1):
        draw.keys["stop_one_step_short"] = True


def order_in_time(draw):
    kind = draw.one_of("diffusion", "diffusion", "diffusion", "memory", "wave", "swinging")
    if kind == "memory":
        draw.keys["time_order"] = draw.number(0.3, 0.95)
        for key in ("integration", "drift_integration"):
            draw.keys[key] = draw.one_of(0, draw.number(0, 1), 1, "1 - time_order")
    if kind == "swinging":
        draw.keys["time_order"] = draw.number(1.05, 1.95)
        draw.keys["initial_velocity"] = draw.one_of("0", draw.of_place())
        for key in ("integration", "drift_integration"):
            draw.keys[key] = draw.one_of(0, draw.number(0, 1), 1)
    if kind == "wave":
        draw.keys["time_order"] = 2
        draw.keys["damping"] = draw.one_of(0, draw.number(0, 8))
        draw.keys["initial_velocity"] = draw.one_of("0", draw.of_place())


def scheme(draw):
    fitting = [name for name, each in SCHEMES.items() if each.applies(draw.evolution)]
    draw.keys["scheme"] = draw.one_of(*fitting)


def further_fields(draw):
    if not draw.linear and not draw.evolution.further_parts and draw.chance(0.35):
        names = draw.one_of(["v"], ["v"], ["v", "w"])
        draw.keys["fields"] = {name: {} for name in names}
        draw.field_names += names


def linear_part(draw):
    for table in draw.tables():
        if draw.chance(0.2):
            table["operator"] = draw.one_of("eigenvalue/9 - 2", "(1 - eigenvalue/30)^2")
        else:
            table["alpha"] = draw.one_of(1, draw.number(0.2, 1))
            table["diffusivity"] = draw.one_of(0, 1, draw.number(0.01, 0.5))
    draw.keys.setdefault("alpha", None)


def initial_data(draw):
    for table in draw.tables():
        table["initial"] = f"{draw.number(-0.4, 0.4)} + 0.3*{draw.of_place()}*{draw.of_place()}"
        if draw.chance(0.2):
            table["initial_spectrum"] = "0.01/(1 + eigenvalue)"


def drift(draw):
    if draw.linear:
        draw.keys["drift"] = f"{draw.one_of(0, draw.number(-3, 3))}*u + {draw.of_place()}"
        return
    is_pointwise = SCHEMES[draw.keys["scheme"]].pointwise_only or not draw.axes
    derivatives = 0 if is_pointwise else MOST_DERIVATIVES
    polynomial = draw.chance(0.5)
    for table in draw.tables():
        terms = [
            f"{draw.number(-1, 1)}*{draw.expression(draw.whole(0, 3), derivatives, polynomial)}"
            for _ in range(draw.whole(1, 3))
        ]
        table["drift"] = " + ".join(terms)


def noise(draw):
    hurst = draw.one_of(0.5, 0.5, draw.number(0.1, 0.5), draw.number(0.5, 0.95), 1.3)
    draw.keys["hurst"] = hurst
    draw.keys["mu"] = draw.one_of(0, 1.5) if hurst < 1 else 1.5
    for table in draw.tables():
        table["sigma"] = draw.one_of("0.2/(1 + eigenvalue)^0.6", "0.3/(1 + eigenvalue/9)")
        if draw.chance(0.1):
            table["sigma"] = "0"


def colour(draw):
    if not draw.chance(0.3):
        return
    for table in draw.tables():
        options = [{}, {"profiles": [f"0.2*{draw.of_place()}", "0.1"][: draw.whole(1, 2)]}]
        # Other spaces take too long to project a kernel on.
        if len(draw.keys["lengths"] or ()) in (1, 2):
            kernel = draw.one_of("exp(-30*r)", "cos(x)*cos(x2)*exp(-abs(x - x2))")
            options.append({"covariance": f"0.04*{kernel}"})
            faint = f"0.05*{table['multiplier']}"
            options.append({"space_hurst": draw.number(0.2, 0.9), "multiplier": faint})
        if given := draw.one_of(*options):
            del table["sigma"]
            table.update(given)


def multiplier(draw):
    may_vary = not draw.linear and draw.chance(0.5)
    may_use_fields = draw.keys["hurst"] >= 0.5 and not draw.evolution.singular_kernel
    for table in draw.tables():
        if not may_vary or draw.chance(0.3):
            table["multiplier"] = draw.one_of("1", "1", "1.7")
        elif may_use_fields:
            table["multiplier"] = draw.expression(draw.whole(0, 2))
        else:
            table["multiplier"] = f"(1 + t)*{draw.of_place()}"
    if may_vary:
        draw.keys["calculus"] = draw.one_of("ito", "stratonovich")
    elif SCHEMES[draw.keys["scheme"]].takes_noise_steps and draw.chance(0.4):
        draw.keys["noise_steps"] = draw.whole(1, 2) * math.lcm(*np.ravel(draw.keys["steps"]))


def law_in_time(draw):
    laws = ["tempered", "tempered-ii"]
    if 0.5 < draw.keys["hurst"] <= 1:
        laws.append("tempered-iii")
    draw.keys["law"] = draw.one_of(*laws)
    draw.keys["normalisation"] = draw.one_of("paper", "standard")


def walls(draw):
    """Other conditions for the same functions of place, and the values of a plane."""
    if not draw.axes or not draw.chance(0.4):
        return
    if not draw.keys["lengths"]:
        condition = draw.one_of({"dirichlet": "x - y/2"}, {"robin": 1.5, "value": "0.4"})
        draw.keys["boundary"] = draw.one_of(condition, {"dirichlet": "0.3*cos(5*t)*x"})
        return
    kinds = {}
    for axis in draw.axes:
        if draw.keys["boundary"] != "periodic" or draw.chance(0.5):
            for end in ("low", "high"):
                kinds[axis, end] = draw.one_of("dirichlet", "neumann", draw.number(0.1, 5))
    periodic = {axis: "periodic" for axis in draw.axes if (axis, "low") not in kinds}
    for table in draw.tables():
        factor = draw.one_of("0", "0.3", "0.3*cos(5*t)")
        slopes = {axis: draw.number(-1, 1) for axis, _ in kinds}
        value = " + ".join(["0.5", *(f"{slope}*{axis}" for axis, slope in slopes.items())])
        table["boundary"] = dict(periodic)
        for (axis, end), kind in kinds.items():
            outward = slopes[axis] if end == "high" else -slopes[axis]
            if kind == "dirichlet":
                condition = {kind: f"{factor}*({value})"}
            elif kind == "neumann":
                condition = {kind: f"{factor}*{outward}"}
            else:
                condition = {"robin": kind, "value": f"{factor}*({outward} + {kind}*({value}))"}
            table["boundary"][f"{axis}_{end}"] = condition


def linear_terms(draw):
    """Terms of L that are small beside the shortest wave, since some run backwards."""
    if draw.linear or not draw.evolution.ordinary or draw.chance(0.5):
        return
    draw.keys.pop("noise_steps", None)
    scale = round(0.5 / draw.modes, 4)
    varies = draw.axes and draw.chance(0.5)

    def term():
        field = draw.one_of(*draw.field_names)
        if not draw.axes:
            return field
        d = f"{scale}*d{draw.one_of(*draw.axes)}"
        size = f"(2 + {draw.of_place()})" if varies else "1.5"
        divergence = " + ".join(f"d{axis}({size}*d{axis}({field}))" for axis in draw.axes)
        forms = [f"{size}*{field}", f"{d}({size}*{field})", f"{size}*{d}({field})"]
        forms += [f"{scale}^2*({divergence})", f"{scale}^2*{size}*laplacian({field})"]
        return draw.one_of(*forms)

    for table in draw.tables():
        terms = [f"{draw.number(-1, 1)}*{term()}" for _ in range(draw.whole(1, 3))]
        table["linear"] = " + ".join(terms)


def origin(draw):
    if draw.keys["lengths"] and draw.chance(0.3):
        draw.keys["origin"] = [draw.number(-0.8, 0.2) for _ in draw.axes]


def modes_for_each_axis(draw):
    """One axis keeps the levels. Each other one has them too, or a count of its own."""
    if len(draw.keys["lengths"] or ()) > 1 and draw.chance(0.6):
        levels = draw.keys["modes"]
        table = {axis: draw.one_of(levels, 1, draw.whole(1, draw.modes + 2)) for axis in draw.axes}
        draw.keys["modes"] = table | {draw.one_of(*draw.axes): levels}


def stream(draw):
    """The newest one, and at times so many steps that it takes the recurrence."""
    if draw.chance(0.5):
        return
    draw.keys["stream"] = 3
    is_small = draw.keys["lengths"] is not None and len(draw.axes) <= 1
    may_be_long = is_small and not draw.linear and "noise_steps" not in draw.keys
    if may_be_long and draw.keys["hurst"] != 0.5 and draw.chance(0.35):
        factor = math.ceil(RECURRENT_STEPS / np.max(draw.keys["steps"]))
        draw.keys["steps"] = (factor * np.array(draw.keys["steps"])).tolist()


FEATURES = [
    space,
    time_steps,
    order_in_time,
    scheme,
    further_fields,
    linear_part,
    initial_data,
    drift,
    noise,
    multiplier,
    colour,
    law_in_time,
    walls,
    origin,
    modes_for_each_axis,
    linear_terms,
    stream,
]
"""Each may read the keys of those before it."""


def draw_sde(seed, *, linear=False):
    """The keys of a study with no space."""
    draw = Draw(np.random.default_rng(seed), linear)
    for feature in [no_space, *FEATURES[1:], at_the_eigenvalue_one]:
        feature(draw)
    return draw.keys


def draw_study(seed, *, linear=False, finish=None):
    """The keys of a valid study. With `linear` it has an exact law.

    `finish` is one more feature, which comes last.
    """
    generator = np.random.default_rng(seed)
    while True:
        draw = Draw(generator, linear)
        for feature in FEATURES if finish is None else [*FEATURES, finish]:
            feature(draw)
        try:
            problem(**draw.keys)
        except tfspde.InputError as error:
            if not any(reason in str(error) for reason in EXPECTED_REFUSALS):
                raise
        else:
            return draw.keys


def in_other_units(keys, *, length=1.0, time=1.0, size=1.0):
    """The same study, with every length, every time and every field multiplied by these factors.

    A seed keeps its trajectories, in the new units, except under the scheme `tamed`, whose formula
    compares u with 1.
    """
    dimension = len(keys["lengths"]) if keys["lengths"] else 2
    order = keys.get("time_order", 1)
    field_names = ["u", *keys.get("fields", {})]
    factors = dict.fromkeys(field_names, size) | dict.fromkeys([*"xyzr", "x2"], length)
    factors |= {"t": time, "eigenvalue": length**-2, "velocity": size / time}
    factors["volume"] = length**dimension

    def integration(key):
        return 1 - order if keys.get(key) == "1 - time_order" else keys.get(key, 0)

    noise_order = order + integration("integration") + keys["hurst"] - 1
    units_of_expressions = {
        "drift": size / time ** (order + integration("drift_integration")),
        "initial": size,
        "initial_velocity": size / time,
        "initial_spectrum": size**2 * length**dimension,
        "operator": time**-order,
        "linear": size / time,
        "sigma": size * length ** (dimension / 2) / time**noise_order,
        "covariance": (size / time**noise_order) ** 2,
        "multiplier": _change_of_normalisation(keys, time),
        "integral": 1.0,
        "dirichlet": size,
        "neumann": size / length,
        "value": size / length,
    }

    def converted(table):
        result = dict(table)
        for key in table.keys() & units_of_expressions.keys():
            tree = parse(table[key], factors, operators=True)
            result[key] = f"{units_of_expressions[key]!r}*{_text(tree, factors)}"
        if "profiles" in table:
            texts = [_text(parse(each, factors), factors) for each in table["profiles"]]
            result["profiles"] = [f"{size / time**noise_order!r}*{text}" for text in texts]
        if "space_hurst" in table:
            unit = size / time**noise_order * length ** (dimension * (1 - table["space_hurst"]))
            result["multiplier"] = f"{unit!r}*{result['multiplier']}"
        if "robin" in table:
            result["robin"] /= length
        for key, inner in table.items():
            if isinstance(inner, dict) and key.endswith(("boundary", "_low", "_high")):
                result[key] = converted(inner)
        if "diffusivity" in table:
            result["diffusivity"] *= length ** (2 * table["alpha"]) / time**order
        for key in table.keys() & {"lengths", "origin", "radius", "vertices", "point"}:
            if table[key] is not None:
                result[key] = (length * np.array(table[key])).tolist()
        for key in table.keys() & {"final_time", "snapshots"}:
            result[key] = (time * np.array(table[key])).tolist()
        for key in table.keys() & {"mu", "damping"}:
            result[key] /= time
        for key in table.keys() & {"fields", "observables"}:
            result[key] = {name: converted(inner) for name, inner in table[key].items()}
        return result

    return converted(keys)


def _change_of_normalisation(keys, time):
    """The standard normalisation refers to the unit of time. This factor undoes its change."""
    if keys.get("normalisation") != "standard":
        return 1.0
    before, after = (
        tfspde.increment_covariance(hurst=keys["hurst"], mu=mu, step=1, lags=1, law=keys["law"])[0]
        for mu in (keys["mu"], keys["mu"] / time)
    )
    return math.sqrt(after / before)


def _text(node, factors):
    """The text of a tree whose variables are now larger by these factors, with its old value."""
    if isinstance(node, float):
        return f"({node!r})"
    if isinstance(node, str):
        return f"({node}/{factors[node]!r})"
    arguments = [_text(argument, factors) for argument in node.arguments]
    if node.operation in "+-*/^":
        return f"({node.operation.join(arguments)})"
    text = f"{node.operation}({', '.join(arguments)})"
    if node.operation in DERIVATIVES:
        return f"({factors['x']!r}*{text})"
    if node.operation == INTEGRAL:
        return f"({text}/{factors['volume']!r})"
    if node.operation == FRACTIONAL:
        return f"({factors['x'] ** (2 * node.arguments[1])!r}*{text})"
    return text
