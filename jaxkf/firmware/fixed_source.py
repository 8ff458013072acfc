"""A filter in fixed point as the text of a C header and source, with no floating point in them."""

from collections.abc import Sequence

import numpy as np

from ..compiler.c.expressions import braced
from ..compiler.c.statements import INDENT
from .c_source import MARK, comment
from .fixed_point import FixedPoint, Sums


def _types(fixed: FixedPoint) -> tuple[str, str]:
    return f"int{fixed.bits}_t", f"int{2 * fixed.bits}_t"


def _step(fixed: FixedPoint, name: str) -> str:
    word = _types(fixed)[0]
    given = [f"const {word} {x}[{len(fixed.ranges[x])}]" for x in "yu" if len(fixed.ranges[x])]
    return f"int {name}_step({', '.join([f'{name}_state *s', *given])})"


def header(fixed: FixedPoint, name: str, notes: Sequence[str]) -> str:
    upper, word, n = name.upper(), _types(fixed)[0], len(fixed.prior_mean)
    ranges = "\n".join(
        f"#define {upper}_{label.upper()}_RANGE_{k} {float(size)!r}"
        for label, sizes in fixed.ranges.items()
        for k, size in enumerate(sizes)
    )
    return f"""\
{comment(f"{MARK[3:]} {notes[0]}", *notes[1:])}
#ifndef JAXKF_{upper}_H
#define JAXKF_{upper}_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

#define {upper}_STATES {n}
#define {upper}_OBSERVED {len(fixed.ranges["y"])}
#define {upper}_MISSING INT{fixed.bits}_MIN

/* A whole number i stands for i * RANGE / 2^{fixed.bits - 1}. The filter does not use these. */
{ranges}

enum {{
    {upper}_OK = 0,
    /* a number went beyond its range, and was held at its end; the step was taken */
    {upper}_SATURATED = -2,
    /* the gain needs all components or none; the step was not taken */
    {upper}_PARTLY_MISSING = -3
}};

/* Read these fields freely, but leave it to the functions below to change them. */
typedef struct {{
    int32_t steps; /* the observations taken in; it stops counting at INT32_MAX */
    {word} mean[{n}];
    {_types(fixed)[1]} remainder[{n}]; /* private: what rounding has left out of mean */
}} {name}_state;

/* Start from the model's prior. */
void {name}_init({name}_state *s);

/* The same, with another mean. */
void {name}_init_at({name}_state *s, const {word} mean[{n}]);

/* Take in one observation, in which {upper}_MISSING marks a missing component. */
{_step(fixed, name)};

#ifdef __cplusplus
}}
#endif

#endif
"""


def _sum(sums: Sums, row: int, names: Sequence[str], wide: str) -> str:
    pairs = zip(sums.coefficients[row], names, strict=True)
    return " + ".join(f"({wide}){c} * {name}" for c, name in pairs if c) or "0"


def source(fixed: FixedPoint, name: str) -> str:
    upper, (word, wide), bits = name.upper(), _types(fixed), fixed.bits
    n, m, k = (len(fixed.ranges[label]) for label in ("mean", "y", "u"))
    fine = bits - 2
    names = [*(f"x[{i}]" for i in range(n)), *(f"u[{i}]" for i in range(k)), str(2**fine)]
    moves = "\n".join(
        f"{INDENT * 2}s->mean[{i}] = add(x[{i}], &s->remainder[{i}], "
        f"{_sum(fixed.move, i, names, wide)}, {fixed.move.shifts[i]}, &status);"
        for i in range(n)
    )
    names[:n] = [f"s->mean[{i}]" for i in range(n)]
    innovations = "\n".join(
        f"{INDENT}e[{j}] = y[{j}] == {upper}_MISSING ? 0 : held(y[{j}] - "
        f"rounded({_sum(fixed.sense, j, names, wide)}, {fixed.sense.shifts[j]}), &status);"
        for j in range(m)
    )
    tables = "\n".join(
        braced(list(map(str, np.ravel(numbers))), f"static const {kind} {label}[]")
        for kind, label, numbers in (
            ("int32_t", "ends", [*fixed.ends, "INT32_MAX"]),
            (wide, "gains", fixed.gains.coefficients),
            ("uint8_t", "shifts", fixed.gains.shifts),
        )
    )
    partial = f"""\
    for (int j = 1; j < {m}; j++)
        if ((y[j] == {upper}_MISSING) != (y[0] == {upper}_MISSING))
            return {upper}_PARTLY_MISSING;
""" * (not fixed.takes_partial and m > 1)
    return f"""\
{MARK} See {name}.h. */
#include "{name}.h"

{tables}

/* a / 2^shift, rounded down. C does not say how a negative number shifts. */
static {wide} floored({wide} a, int shift)
{{
    return a < 0 ? ~(~a >> shift) : a >> shift;
}}

/* The same, to the nearest. */
static {wide} rounded({wide} a, int shift)
{{
    return floored(a, shift) + (floored(a, shift - 1) & 1);
}}

static {word} held({wide} a, int *status)
{{
    if (a > INT{bits}_MAX || a < -INT{bits}_MAX) {{
        *status = {upper}_SATURATED;
        return a > 0 ? INT{bits}_MAX : -INT{bits}_MAX;
    }}
    return ({word})a;
}}

/* x + sum / 2^shift. What is rounded away is kept, in 2^-{fine} of a unit, for later. */
static {word} add({word} x, {wide} *remainder, {wide} sum, int shift, int *status)
{{
    const {wide} whole = floored(sum, shift), part = sum & ((({wide})1 << shift) - 1);
    {wide} carry;
    *remainder += shift > {fine} ? rounded(part, shift - {fine}) : part << ({fine} - shift);
    carry = rounded(*remainder, {fine});
    *remainder -= carry * {2**fine};
    return held(x + whole + carry, status);
}}

void {name}_init_at({name}_state *s, const {word} mean[{n}])
{{
    for (int i = 0; i < {n}; i++) {{
        s->mean[i] = mean[i];
        s->remainder[i] = 0;
    }}
    s->steps = 0;
}}

void {name}_init({name}_state *s)
{{
{braced(list(map(str, fixed.prior_mean)), f"static const {word} mean[{n}]", INDENT)}
    {name}_init_at(s, mean);
}}

{_step(fixed, name)}
{{
    int status = {upper}_OK;
    int32_t segment = 0;
    {word} x[{n}], e[{m}];
{partial}
    /* Predict. */
    for (int i = 0; i < {n}; i++)
        x[i] = s->mean[i];
    if ({"1" if fixed.predict_first else "s->steps > 0"}) {{
{moves}
    }}

    /* Update. */
{innovations}
    if (s->steps < INT32_MAX)
        s->steps += 1;
    while (s->steps > ends[segment])
        segment += 1;
    for (int i = 0; i < {n}; i++) {{
        const int32_t row = segment * {n} + i;
        {wide} sum = 0;
        for (int j = 0; j < {m}; j++)
            sum += gains[row * {m} + j] * e[j];
        s->mean[i] = add(s->mean[i], &s->remainder[i], sum, shifts[row], &status);
    }}
    return status;
}}
"""
