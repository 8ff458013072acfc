"""A program as the text of a C header and source."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import errors
from ..compiler.c.expressions import Library, braced, c_type, literal
from ..compiler.c.looped import looped
from ..compiler.c.routine import Place, Routine
from ..compiler.c.statements import INDENT, c_place, statements
from .counts import count
from .program import Program, Variable

MARK = "/* Written by jaxkf."
_LAST_STEP = 2**31 - 1
_BOOL = "#include <stdbool.h>\n"
_WIDE_DOUBLE = """#include <float.h>

#if DBL_MANT_DIG < 53
#error "This compiler's double is too narrow, as AVR's is by default: export with dtype float."
#endif
"""
_MEANINGS = {
    "mean": "the estimate of the state",
    "cov": "its covariance",
    "log_likelihood": "the log density of the last observation, given those before it",
    "innovation": "the last observation less its prediction; NaN where it was missing",
    "innovation_cov": "the covariance of that prediction's error",
    "y": "the observation; NAN marks a missing component",
    "u": "this step's inputs",
    "t": "the time of the observation",
    "dt": "the time since the last one; at the first step the model's own dt is taken",
}


def _harmless(text: str) -> str:
    """Text that can neither end a comment, open one, nor hide anything."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?))", r"\1 ", text)


def comment(*paragraphs: str) -> str:
    lines = [
        line
        for paragraph in paragraphs
        for line in textwrap.wrap(_harmless(paragraph), 94, break_on_hyphens=False) or [""]
    ]
    if len(lines) == 1:
        return f"/* {lines[0]} */"
    return "\n".join([f"/* {lines[0]}", *(f" * {line}".rstrip() for line in lines[1:]), " */"])


def _declaration(variable: Variable) -> str:
    sizes = "".join(f"[{size}]" for size in variable.shape)
    return f"{c_type(variable.dtype)} {variable.name}{sizes}"


def _signature(name: str, function: str, arguments: Sequence[Variable]) -> str:
    # C99 does not let a plain array of arrays stand for a const one.
    declared = ["const " * (len(a.shape) == 1) + _declaration(a) for a in arguments]
    return f"{name}_{function}({', '.join([f'{name}_state *s', *declared])})"


class Variant(NamedTuple):
    """A function that takes the step where all its `tests` hold."""

    name: str
    routine: Routine
    tests: list[str]
    purpose: str


def variants(program: Program, sensors: dict[str, slice], has_loops: bool) -> list[Variant]:
    """The cheaper routines that are worth their code, and last the general one."""
    any_step = "Any step: the first or a later one, with gaps or without."
    if has_loops:
        return [Variant("general", program.branching(), [], any_step)]
    found, width = [], program.arguments[0].shape[0]
    if len(sensors) > 1:
        for sensor, at in sensors.items():
            tests = [f"isnan(y[{k}])" for k in range(width) if not at.start <= k < at.stop]
            purpose = "A step at which no other sensor reports."
            found.append(Variant(f"only_{sensor}", program.seen_only(at), tests, purpose))
    else:
        usual, after_first = program.usual()
        tests = ["s->steps > 0"] * after_first + [f"!isnan(y[{k}])" for k in range(width)]
        tests += [f"{c_place(place)} == 0" for place in program.zeros]
        if usual is not program.general:
            found.append(Variant("usual", usual, tests, "The common step, with less arithmetic."))
    return [*found, Variant("general", program.general, [], any_step)]


def _summary(program: Program, steps: Sequence[Variant]) -> str:
    is_usual = steps[0].name == "usual"
    cost = count(program, steps[0 if is_usual else -1].routine)
    return (
        f"{'A usual step needs' if is_usual else 'A step needs up to'} {cost.multiplications} "
        f"multiplications, {cost.additions} additions, {cost.divisions} divisions and "
        f"{cost.functions} calls of math.h."
    )


def _sensor_steps(program: Program, name: str, sensors: dict[str, slice]) -> list[tuple[str, str]]:
    """The head and the body of a step for each sensor, which leaves the others' components NAN."""
    y, *others = program.arguments
    passed, steps = ", ".join(["s", "all", *(argument.name for argument in others)]), []
    for sensor, at in sensors.items():
        if not re.fullmatch("[A-Za-z0-9_]+", sensor):
            raise ValueError(
                f"the sensor {sensor!r} names a function of C, so its name may hold only ASCII "
                "letters, digits and underscores"
            )
        entries = ["NAN"] * y.shape[0]
        entries[at] = [f"y[{k}]" for k in range(at.stop - at.start)]
        own = y._replace(shape=(at.stop - at.start,))
        whole = braced(entries, f"const {_declaration(y._replace(name='all'))}", INDENT)
        head = f"int {_signature(name, f'step_{sensor}', [own, *others])}"
        steps.append((head, _function(head, [whole, f"{INDENT}return {name}_step({passed});"])))
    return steps


def header(
    program: Program,
    name: str,
    notes: Sequence[str],
    sensors: dict[str, slice],
    steps: Sequence[Variant],
) -> str:
    upper, mean = name.upper(), program.fields[0]
    codes = [(status.name, status.value, status.cause) for status in errors.Status]
    if program.rows is not None:
        codes.append(("OUT_OF_ROWS", -1, f"the model's stacks cover only {program.rows} steps"))
    statuses = [
        textwrap.indent(f"{comment(cause)}\n{upper}_{label} = {value}", INDENT)
        for label, value, cause in codes
    ]
    fields = []
    for field in program.fields:
        meaning = "private" if field.meaning is None else _MEANINGS.get(field.name, field.meaning)
        fields.append(f"{INDENT}{_declaration(field)}; /* {_harmless(meaning)} */")
    values = ""
    if program.tunable:
        own = [
            f"{INDENT}{_declaration(v)}; /* {_harmless(v.meaning or '')} */"
            for v, _ in program.tunable
        ]
        values = "\n".join(["typedef struct {", *own, f"}} {name}_values;\n\n"])
        fields.append(
            f"{INDENT}{name}_values values; /* yours to set after a start, at any step */"
        )
    step = comment(
        f"Take in one observation, and return {upper}_OK. A step that fails returns the cause and "
        "leaves the state as it was.",
        *(f"  {a.name}: {_MEANINGS.get(a.name, a.meaning)}" for a in program.arguments),
    )
    heads = "".join(f"\n{head};" for head, _ in _sensor_steps(program, name, sensors))
    heads = heads and f"\n\n/* The same for one sensor's report. */{heads}"
    enum, struct = ",\n".join(statuses), "\n".join(fields)
    return f"""\
{comment(f"{MARK[3:]} {notes[0]}", _summary(program, steps), *notes[1:])}
#ifndef JAXKF_{upper}_H
#define JAXKF_{upper}_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {upper}_STATES {mean.shape[0]}
#define {upper}_OBSERVED {program.arguments[0].shape[0]}

enum {{
{enum}
}};

{values}/* Read these fields freely, but leave it to the functions below to change them. */
typedef struct {{
    long steps; /* the observations taken in; it stops counting at {_LAST_STEP} */
{struct}
}} {name}_state;

/* Start from the model's prior. */
void {_signature(name, "init", [])};

/* The same, with another mean. */
void {_signature(name, "init_at", [mean])};

{step}
int {_signature(name, "step", program.arguments)};{heads}

#ifdef __cplusplus
}}
#endif

#endif
"""


def _function(head: str, lines: Sequence[str]) -> str:
    return "\n".join([head, "{", *lines, "}"])


def _unused(routine: Routine, arguments: Sequence[Variable]) -> list[str]:
    places = [routine.reads[node] for node in routine.live() if node in routine.reads]
    read = {place.name for place in places if not place.in_state}
    names = [argument.name for argument in arguments if argument.name not in read]
    return [f"{INDENT}(void){name};" for name in names]


def _dispatch(program: Program, name: str, steps: Sequence[Variant]) -> list[str]:
    """The lines of the public step, which chooses the routine and counts."""
    passed = ", ".join(["s", *(argument.name for argument in program.arguments)])
    lines, call = [], f"{name}_general({passed})"
    if program.rows is not None:
        lines += [f"if (s->steps >= {program.rows})", f"{INDENT}return {name.upper()}_OUT_OF_ROWS;"]
    for kind, _, tests, _ in steps[:-1]:
        lines.append(f"const int {kind} = " + f"\n{INDENT * 2}&& ".join(tests) + ";")
        call = f"{kind} ? {name}_{kind}({passed})\n{INDENT * 2}: {call}"
    lines += [
        f"const int status = {call};",
        f"if (status == 0 && s->steps < {_LAST_STEP})",
        f"{INDENT}s->steps += 1;",
        "return status;",
    ]
    return [INDENT + line for line in lines]


def source(
    program: Program,
    name: str,
    sensors: dict[str, slice],
    steps: Sequence[Variant],
    has_loops: bool,
) -> str:
    body = looped if has_loops else statements
    library, mean, arguments = Library(), program.fields[0], program.arguments
    prior = [literal(value).text for value in program.prior_mean]
    defaults = [
        f"{INDENT}{c_place(Place(f'values.{field.name}', at, True))} = {literal(value[at]).text};"
        for field, value in program.tunable
        for at in np.ndindex(value.shape)
    ]
    start = [*defaults, *body(program.start, library), f"{INDENT}s->steps = 0;"]
    functions = [
        _function(f"void {_signature(name, 'init_at', [mean])}", start),
        _function(
            f"void {_signature(name, 'init', [])}",
            [
                braced(prior, f"static const {_declaration(mean)}", INDENT),
                f"{INDENT}{name}_init_at(s, mean);",
            ],
        ),
    ]
    for kind, routine, _, purpose in steps:
        lines = [*_unused(routine, arguments), *body(routine, library)]
        head = f"/* {purpose} */\nstatic int {_signature(name, kind, arguments)}"
        functions.append(_function(head, [*lines, f"{INDENT}return 0;"]))
    step = _function(f"int {_signature(name, 'step', arguments)}", _dispatch(program, name, steps))
    is_double = mean.dtype.itemsize == 8
    preamble = f"""\
{MARK} See {name}.h. */
#include "{name}.h"

#include <math.h>
{_BOOL * has_loops}{_WIDE_DOUBLE * is_double}
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Gaps and failures are found by testing for NaN: compile with -fno-finite-math-only."
#endif"""
    functions += [step, *(body for _, body in _sensor_steps(program, name, sensors))]
    return "\n\n".join([preamble, *library.definitions(), *functions]) + "\n"
