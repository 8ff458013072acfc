"""Compile an exported filter with a small main program, and run it on rows of numbers."""

import os
import shutil
import subprocess

import numpy as np
import pytest

CC = os.environ.get("CC", "cc")
FLAGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
FLAGS += os.environ.get("CFLAGS", "").split()
STRICTER = ["-Wshadow", "-Wconversion", "-Wdouble-promotion", "-Wmissing-prototypes"]

needs_compiler = pytest.mark.skipif(shutil.which(CC) is None, reason="there is no C compiler")

MAIN = """
#include <stdio.h>
#include <string.h>
#include "{name}.h"

static void put(const void *field, size_t size)
{{
    for (size_t at = 0; at < size; at += sizeof({real})) {{
        {real} value;
        memcpy(&value, (const char *)field + at, sizeof value);
        printf("%.17g ", (double)value);
    }}
    printf(";");
}}

int main(void)
{{
    {name}_state s;
    {real} row[{width}];
    memset(&s, 0x7f, sizeof s);
    {start};
    while (fread(row, sizeof row, 1, stdin) == 1) {{
        const {real} status = {name}_step(&s, row{arguments});
        put(&status, sizeof status);
        {puts}
        puts("");
    }}
    return 0;
}}
"""


def shell(*command, **options):
    done = subprocess.run(command, capture_output=True, timeout=120, **options)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()
    return done.stdout.decode()


def run(folder, rows, fields=("mean",), arguments="", name="filter", real="double", start=None):
    """The status and `fields` after each step, flat. `arguments` are C, in terms of `row`."""
    rows = np.asarray(rows, "d" if real == "double" else "f").reshape(len(rows), -1)
    text = MAIN.format(
        name=name,
        real=real,
        width=rows.shape[1],
        start=start or f"{name}_init(&s)",
        arguments=arguments and f", {arguments}",
        puts=" ".join(f"put(&s.{field}, sizeof s.{field});" for field in fields),
    )
    (folder / "main.c").write_text(text)
    shell(CC, *FLAGS, *STRICTER, "-c", f"{name}.c", cwd=folder)
    shell(CC, *FLAGS, "main.c", f"{name}.o", "-lm", "-o", "main", cwd=folder)
    lines = [line.split(";") for line in shell(folder / "main", input=rows.tobytes()).splitlines()]
    assert len(lines) == len(rows)
    return {
        field: np.array([line[k].split() for line in lines], float)
        for k, field in enumerate(["status", *fields])
    }


def assert_matches(found, expected, tolerance=1e-10):
    """Each field equals that of a result of `kf.filter`, relative to its largest finite value."""
    assert not found["status"].any()
    for field in found.keys() - {"status"}:
        if field.startswith("extra_"):
            wanted = expected.extras[field.removeprefix("extra_")]
        else:
            wanted = getattr(expected, field + "_terms" * (field == "log_likelihood"))
        wanted = np.reshape(wanted, found[field].shape)
        scale = np.abs(wanted[np.isfinite(wanted)]).max()
        np.testing.assert_allclose(found[field], wanted, 0, tolerance * scale, err_msg=field)
