"""The entry through which XLA calls a kernel, and the threads that share out its batch.

The offsets are those of `xla/ffi/api/c_api.h` on 64 bits, an interface that XLA keeps stable.
A call's first argument is made by `header`, and its last result is the scratch memory of all
threads. A handler is made before its kernel, which it finds in a slot of memory.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..ir.step import BYTE
from ..ir.writer import External, Function, Machine, Symbol, table

MOST_ARRAYS, MOST_THREADS = 256, 64
_WORD = np.dtype(np.int64)
_API_VERSION = (0, 1)
_EXTENSION, _API, _ARGUMENTS, _RESULTS = 8, 16, 40, 80  # in a call frame
_CREATE_ERROR, _INTERNAL_ERROR = 48, 13  # in the API, and among its codes
_COUNT, _ITEMS = 16, 32  # in its lists of buffers
_DATA = 24  # in a buffer
_EXTENSION_TYPE, _IS_METADATA, _METADATA, _VERSION = 8, 1, 24, 24
# What the threads of one call share. From `taken` on, it counts the rows begun of each share.
_POINTERS, _SIZES = ("run", "arrays", "scratch"), ("bytes", "length", "batch", "lanes", "threads")
_JOB = (*_POINTERS, *_SIZES, "next_thread", "taken")
# A slot's words. `run` is 0 while the kernel compiles, and FAILED if it never will.
SLOT, FAILED = ("run", "bytes", "lanes"), 1
_FAILURE = b"jaxkf could not load a compiled loop; with JAXKF_FUSE=0 it runs as jax.lax.scan\0"
_PAGE, _MADV_HUGEPAGE = 4096, 14
# In bytes. XLA lays temporary results end to end, so smaller ones fill huge pages together.
_LARGE_CALL, _LARGE_RESULT = 2**22, 2**18


def header(length: int, batch: int, threads: int, results: Sequence[Any]) -> np.ndarray:
    """The sizes of a call, and then the length in pages of each large result of a large call."""
    sizes = [result.size * result.dtype.itemsize for result in results]
    is_large_call = sum(sizes) >= _LARGE_CALL
    pages = [
        min(-(-size // _PAGE), 2**31 - 1) if is_large_call and size >= _LARGE_RESULT else 0
        for size in sizes
    ]
    return np.array([length, batch, threads, *pages], np.int32)


def _ask_for_huge_pages(out: Function, sizes: str, results: str, count: str) -> None:
    """As NumPy does. Faulting a new result in by small pages takes longer than computing it."""
    with out.loop(count) as loop:
        pages = _read(out, "i32", out.at(sizes, BYTE, (loop.index, 4)), 12)
        begun = out.begin_if(out.let(f"icmp sgt i32 {pages}, 0"))
        address = _read(out, "i64", out.at(results, _WORD, loop.index), 0)
        start = out.integer("and", address, -_PAGE)
        size = out.integer("mul", out.let(f"zext i32 {pages} to i64"), _PAGE)
        advise = External("madvise", "i32", ["i64", "i64", "i32"])
        out.call(advise, f"i64 {start}", f"i64 {size}", f"i32 {_MADV_HUGEPAGE}", result="i32")
        out.end_if(begun)


def _read(out: Function, kind: str, pointer: str, offset: int) -> str:
    return out.let(f"load {kind}, ptr {out.at(pointer, BYTE, offset)}")


def _field(out: Function, job: str, name: str) -> str:
    return out.at(job, _WORD, _JOB.index(name))


@functools.cache
def _worker() -> Symbol:
    """A thread runs its own share of the batch, and then helps with the others.

    Threads that wrote side by side would each fault in, and clear, the same huge pages.
    """
    out = Function("worker", "ptr", job="ptr")
    run, arrays, scratch = (out.let(f"load ptr, ptr {_field(out, '%job', n)}") for n in _POINTERS)
    size, length, batch, lanes, threads = (out.load(_field(out, "%job", n), _WORD) for n in _SIZES)

    def claim(counter: str, amount: str | int) -> str:
        return out.let(f"atomicrmw add ptr {counter}, i64 {amount} monotonic")

    thread = claim(_field(out, "%job", "next_thread"), 1)
    scratch = out.at(scratch, BYTE, (thread, size))
    rounds = out.integer("udiv", out.integer("sub", batch, 1), out.integer("mul", lanes, threads))
    share = out.integer("mul", out.integer("add", rounds, 1), lanes)
    with out.loop(threads) as others:
        owner = out.integer("urem", out.integer("add", thread, others.index), threads)
        first = out.integer("mul", owner, share)
        end = out.integer("min", out.integer("add", first, share), batch)
        taken = out.at(_field(out, "%job", "taken"), _WORD, owner)
        with out.until(lambda: out.integer("icmp sge", row, end)):
            row = out.integer("add", first, claim(taken, lanes))
            begun = out.begin_if(out.integer("icmp slt", row, end))
            sizes = f"i64 {length}, i64 {row}, i64 {batch}"
            out.do(f"call void {run}(ptr {arrays}, ptr {scratch}, {sizes})")
            out.end_if(begun)
    return out.finish("null")


def _start_thread(out: Function, machine: Machine, slot: str, job: str) -> None:
    """Leave a handle in `slot`, or null: the other threads then do this one's share."""
    worker = f"ptr {out.use(_worker())}"
    if machine.system == "Windows":
        create = External("CreateThread", "ptr", ["ptr", "i64", "ptr", "ptr", "i32", "ptr"])
        handle = out.call(
            create, "ptr null", "i64 0", worker, job, "i32 0", "ptr null", result="ptr"
        )
    else:
        create = External("pthread_create", "i32", ["ptr"] * 4)
        error = out.call(create, f"ptr {slot}", "ptr null", worker, job, result="i32")
        failed, made = out.let(f"icmp ne i32 {error}, 0"), out.let(f"load ptr, ptr {slot}")
        handle = out.let(f"select i1 {failed}, ptr null, ptr {made}")
    out.do(f"store ptr {handle}, ptr {slot}")


def _join_thread(out: Function, machine: Machine, slot: str, job: str) -> None:
    handle = f"ptr {out.let(f'load ptr, ptr {slot}')}"
    begun = out.begin_if(out.let(f"icmp ne {handle}, null"))
    if machine.system == "Windows":
        out.call(
            External("WaitForSingleObject", "i32", ["ptr", "i32"]), handle, "i32 -1", result="i32"
        )
        out.call(External("CloseHandle", "i32", ["ptr"]), handle, result="i32")
    else:
        out.call(External("pthread_join", "i32", ["ptr"] * 2), handle, "ptr null", result="i32")
    out.end_if(begun)


def _answer_inquiry(out: Function) -> None:
    """XLA first calls a handler with no buffers, to ask which version of the interface it has."""
    extension = _read(out, "ptr", "%frame", _EXTENSION)
    extended = out.begin_if(out.let(f"icmp ne ptr {extension}, null"))
    kind = _read(out, "i32", extension, _EXTENSION_TYPE)
    asked = out.begin_if(out.let(f"icmp eq i32 {kind}, {_IS_METADATA}"))
    metadata = _read(out, "ptr", extension, _METADATA)
    for k, number in enumerate(_API_VERSION):
        out.do(f"store i32 {number}, ptr {out.at(metadata, BYTE, _VERSION + 4 * k)}")
    out.return_early("null")
    out.end_if(asked)
    out.end_if(extended)


def _await_kernel(out: Function, machine: Machine) -> str:
    """The kernel's address, once it is in the slot. If it could not be loaded, the call fails."""

    def address() -> str:
        return out.let("load atomic i64, ptr %slot acquire, align 8")

    begun = out.begin_if(out.integer("icmp eq", address(), 0))
    with out.until(lambda: out.integer("icmp ne", address(), 0)):
        if machine.system == "Windows":
            out.call(External("Sleep", "void", ["i32"]), "i32 1")
        else:
            out.call(External("usleep", "i32", ["i32"]), "i32 200", result="i32")
    out.end_if(begun)
    begun = out.begin_if(out.integer("icmp eq", address(), FAILED))
    message, asked = out.use(table(np.frombuffer(_FAILURE, BYTE))), out.let("alloca i64, i64 4")
    for k, value in enumerate(["i64 32", "ptr null", f"ptr {message}", f"i32 {_INTERNAL_ERROR}"]):
        out.do(f"store {value}, ptr {out.at(asked, _WORD, k)}")
    create = _read(out, "ptr", _read(out, "ptr", "%frame", _API), _CREATE_ERROR)
    out.return_early(out.let(f"call ptr {create}(ptr {asked})"))
    out.end_if(begun)
    return out.let(f"inttoptr i64 {address()} to ptr")


@functools.cache
def _launch(machine: Machine) -> Symbol:
    out = Function("launch", "ptr", frame="ptr", slot="ptr")
    job, found, handles = (
        out.let(f"alloca i64, i64 {n}")
        for n in (len(_JOB) + MOST_THREADS, MOST_ARRAYS, MOST_THREADS)
    )
    _answer_inquiry(out)
    run, end = _await_kernel(out, machine), found
    size, lanes = (_read(out, "i64", "%slot", 8 * SLOT.index(name)) for name in ("bytes", "lanes"))
    for buffers in (_ARGUMENTS, _RESULTS):
        count = _read(out, "i64", "%frame", buffers + _COUNT)
        items = _read(out, "ptr", "%frame", buffers + _ITEMS)
        with out.loop(count) as loop:
            data = _read(out, "ptr", _read(out, "ptr", out.at(items, _WORD, loop.index), 0), _DATA)
            out.do(f"store ptr {data}, ptr {out.at(end, _WORD, loop.index)}")
        results, end = end, out.at(end, _WORD, count)
    sizes = _read(out, "ptr", found, 0)
    if machine.system == "Linux":
        _ask_for_huge_pages(out, sizes, results, count)
    length, batch, threads = (
        out.let(f"zext i32 {_read(out, 'i32', sizes, 4 * k)} to i64") for k in range(3)
    )
    pointers = run, out.at(found, _WORD, 1), _read(out, "ptr", end, -8)
    values = [
        *(f"ptr {p}" for p in pointers),
        *(f"i64 {n}" for n in (size, length, batch, lanes, threads, 0)),
    ]
    for name, value in zip(_JOB[:-1], values, strict=True):
        out.do(f"store {value}, ptr {_field(out, job, name)}")
    with out.loop(threads) as loop:
        out.store("0", out.at(_field(out, job, "taken"), _WORD, loop.index), _WORD)
    others = out.integer("sub", threads, 1)
    for action in (_start_thread, _join_thread):
        begun = out.begin_if(out.integer("icmp sgt", others, 0))
        with out.loop(others) as loop:
            action(out, machine, out.at(handles, _WORD, loop.index), f"ptr {job}")
        out.end_if(begun)
        if action is _start_thread:
            out.call(_worker(), f"ptr {job}", result="ptr")
    return out.finish("null")


def handler(machine: Machine, number: int) -> tuple[Symbol, Symbol]:
    """The handler of this number, and its slot."""
    text = f"@@ = global [{len(SLOT)} x i64] zeroinitializer, align 8 ; {number}"
    slot = Symbol("slot", text, "@@ = external global i64", ())
    out = Function("handler", "ptr", frame="ptr")
    error = out.call(_launch(machine), "ptr %frame", f"ptr {out.use(slot)}", result="ptr")
    return out.finish(error), slot
