"""Runs a kernel's PTX in NumPy, with a lane for each thread, and checks every access to memory.

The meanings are those of NVIDIA's "Parallel Thread Execution ISA". A register holds bits. An
address is a region's number, times 2⁴⁰, plus an offset, in whichever state space.
"""

import collections
import functools
import operator
import re

import numpy as np

_REGION = 40
_FUNCTION = re.compile(r"\.(?:entry|func)\s+(?:\([^)]*\)\s*)?(\w+)\s*\([^)]*\)[^{;]*\{")
_LABELS = re.compile(r"(?:[\s{}]|\$\w+:)*")
_INSTRUCTION = re.compile(r"(?:@(!?)(\S+)\s+)?([\w.]+)\s*(.*)", re.S)
_WHOLE = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


def _least(a, b):
    return np.where((a == b) & np.signbit(b), b, np.where(a == b, a, np.fmin(a, b)))


_EITHER = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg, "abs": abs,
}  # fmt: skip
_REAL = _EITHER | {
    "fma": lambda a, b, c: a * b + c, "div": operator.truediv, "rcp": lambda a: 1 / a,
    "sqrt": np.sqrt, "rsqrt": lambda a: 1 / np.sqrt(a), "ex2": np.exp2, "lg2": np.log2,
    "min": _least, "max": lambda a, b: -_least(-a, -b), "copysign": lambda a, b: np.copysign(b, a),
}  # fmt: skip


def _quotient(a, b):
    return np.sign(a) * np.sign(b) * (abs(a) // np.maximum(abs(b), 1))


_INTEGER = _EITHER | {
    "and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert,
    "min": np.minimum, "max": np.maximum, "div": _quotient, "mad": operator.mul,
    "rem": lambda a, b: a - b * _quotient(a, b),
}  # fmt: skip


def _bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def _rounded(exact, kind, modes):
    """From a longer float, in the direction that the instruction names."""
    near = exact.astype(f"f{_bits(kind) // 8}")
    for mode, limit in (("rm", -np.inf), ("rp", np.inf), ("rz", 0)):
        if mode in modes:
            is_past = {"rm": near > exact, "rp": near < exact, "rz": abs(near) > abs(exact)}[mode]
            near = np.where(is_past, np.nextafter(near, near.dtype.type(limit)), near)
    return np.clip(np.nan_to_num(near), 0, 1) if "sat" in modes else near


class _Memory:
    def __init__(self):
        self.bytes, self.writes = np.zeros(0, np.uint8), np.zeros(0, int)
        self.regions = np.zeros((1, 3), np.int64)  # start, size, and whether it may be written

    def add(self, data, is_writable, copies=1):
        """The address of each copy."""
        data = np.frombuffer(data, np.uint8)
        new = [(len(self.bytes) + k * len(data), len(data), is_writable) for k in range(copies)]
        self.bytes = np.append(self.bytes, np.tile(data, copies))
        self.writes = np.append(self.writes, np.zeros(copies * len(data), int))
        self.regions = np.concatenate([self.regions, new])
        return np.arange(len(self.regions) - copies, len(self.regions), dtype="u8") << _REGION

    def cells(self, addresses, size, is_write):
        region, offset = np.divmod(addresses.astype(np.int64), 1 << _REGION)
        assert ((region > 0) & (region < len(self.regions))).all(), "an address is wild"
        start, length, is_writable = self.regions[region].T
        assert (offset + size <= length).all(), "an access is out of bounds"
        assert not (offset % size).any(), "an access is misaligned"
        assert is_writable.all() or not is_write, "an argument is overwritten"
        return (start + offset)[:, None] + np.arange(size)


class _Frame:
    """One call of a function, by some of the threads."""

    def __init__(self, kernel, parameters):
        self.kernel, self.memory, self.parameters = kernel, kernel.memory, parameters
        self.registers = collections.defaultdict(lambda: np.full(kernel.threads, 0xBAD, "u8"))
        self.registers.update(kernel.symbols)

    def raw(self, text):
        if text[0].isdigit() or text[0] == "-":
            number = int(text[2:], 16) if text[:2] in ("0f", "0d") else int(text.rstrip("U"), 0)
            return np.full(len(self.lanes), number % 2**64, "u8")
        return self.registers[text][self.lanes]

    def get(self, text, kind):
        """Floats as they are, and integers as Python's, which do not overflow."""
        if kind == "pred":
            return ((self.raw(text.lstrip("!")) & 1) ^ (text[0] == "!")).astype(object)
        size = _bits(kind) // 8
        found = (
            self.raw(text)
            .astype(f"u{size}")
            .view({"f": "f", "s": "i"}.get(kind[0], "u") + str(size))
        )
        return found if kind[0] == "f" else found.astype(object)

    def put(self, text, value, kind):
        if kind[0] == "f":
            value = value.astype(f"f{_bits(kind) // 8}").view(f"u{_bits(kind) // 8}")
        else:  # A signed result fills a wider register with its sign.
            half = (kind[0] == "s") << _bits(kind) - 1
            value = ((value.astype(object) + half) % 2 ** _bits(kind) - half) % 2**64
        self.registers[text][self.lanes] = value

    def move(self, op, modes, kind, place, operand):
        names, (base, _, offset) = re.findall(r"[^{}, ]+", operand), place[1:-1].partition("+")
        size, offset = _bits(kind) // 8, int(offset or 0)
        if modes[0] == "param":
            store = self.parameters.setdefault(base, np.zeros((self.kernel.threads, 256), "u1"))
            cells = self.lanes, slice(offset, offset + size * len(names))
        else:
            addresses = self.raw(base) + np.uint64(offset % 2**64)
            store, cells = (
                self.memory.bytes,
                self.memory.cells(addresses, size * len(names), op == "st"),
            )
        if op == "ld":
            values = np.ascontiguousarray(store[cells]).view(
                f"{'i' if kind[0] == 's' else 'u'}{size}"
            )
            for name, value in zip(names, values.T, strict=True):
                self.registers[name][self.lanes] = value.astype("u8")
        else:
            store[cells] = (
                np.stack([self.raw(name) for name in names], 1).astype(f"u{size}").view("u1")
            )
            if modes[0] != "param":
                np.add.at(self.memory.writes, cells, 1)

    def copy(self, kind, to, source):
        """Braces split a register into parts, or join it from them."""
        parts, joined = (re.findall(r"[^{}, ]+", text) for text in (to, source))
        each = _bits(kind) // len(joined)
        whole = sum(
            self.raw(name).astype(object) % 2**each << k * each for k, name in enumerate(joined)
        )
        each = _bits(kind) // len(parts)
        for k, name in enumerate(parts):
            self.put(name, whole >> k * each, f"b{each}")

    def test(self, test, kind, *args):
        a, b = (self.get(arg, kind) for arg in args)
        test = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}.get(test, test)
        is_unordered = (a != a) | (b != b)
        if test in ("nan", "num"):
            return is_unordered == (test == "nan")
        return np.where(is_unordered, test[2:] == "u", getattr(operator, test[:2])(a, b))

    def converted(self, modes, to, kind, source):
        value = self.get(source, kind)
        if kind[0] != "f":
            return _rounded(value.astype(np.longdouble), to, modes) if to[0] == "f" else value
        value = functools.reduce(lambda x, mode: _WHOLE.get(mode, np.array)(x), modes, value)
        if to[0] == "f":
            return _rounded(value, to, modes)
        limits = np.iinfo(f"{'i' if to[0] == 's' else 'u'}{_bits(to) // 8}")
        whole = np.array([int(x) for x in np.nan_to_num(value)], object)
        # A NaN gives 0 only from float32 to 32 bits or fewer, and otherwise just the top bit.
        undefined = 0 if kind == "f32" and limits.bits < 64 else 1 << limits.bits - 1
        return np.where(value != value, undefined, np.clip(whole, limits.min, limits.max))

    def on_integers(self, op, modes, kind, args):
        bits, a = _bits(kind), self.get(args[0], kind)
        if op in ("shl", "shr"):
            count = np.minimum(self.get(args[1], "u32"), bits)
            return a << count if op == "shl" else a >> count
        if op == "shf":
            both, count = a | self.get(args[1], kind) << 32, self.get(args[2], "u32")
            count = count % 32 if "wrap" in modes else np.minimum(count, 32)
            return both << count >> 32 if "l" in modes else both >> count
        if op == "bfe":
            start, count = (self.get(arg, "u32") for arg in args[1:])
            field = (a >> start) % (1 << count)
            return field - (kind[0] == "s") * (field >> count - 1 << count)
        if op == "bfi":
            into, start, count = self.get(args[1], kind), *(self.get(x, "u32") for x in args[2:])
            return into ^ (into ^ a << start) & ((1 << count) - 1 << start)
        if op == "clz":
            return np.array([bits - x.bit_length() for x in a])
        if op == "prmt":
            both, which = a | self.get(args[1], kind) << 32, self.get(args[2], kind)
            picked = [
                (both >> 8 * (which >> 4 * k & 7) & 255, which >> 4 * k & 8) for k in range(4)
            ]
            return sum(
                np.where(sign, 255 * (x >> 7), x) << 8 * k for k, (x, sign) in enumerate(picked)
            )
        has_carry = op in ("addc", "subc", "madc")
        op = op[:3] if has_carry else op
        found = _INTEGER[op](a, *(self.get(arg, kind) for arg in args[1:2]))
        found = found >> bits if "hi" in modes else found % 2**bits if "lo" in modes else found
        if op == "mad":
            found = found + self.get(args[2], f"b{bits * (1 + ('wide' in modes))}")
        if has_carry:
            found = found + self.get("carry", "pred") * (-1 if op == "sub" else 1)
        if "cc" in modes:
            self.put("carry", found >> bits != 0, "pred")
        return found

    def call(self, args):
        result = args.pop(0).strip("()") if args[0][0] == "(" else None
        given = re.findall(r"\w+", args[1])
        parameters = {f"{args[0]}_param_{k}": self.parameters[x] for k, x in enumerate(given)}
        self.kernel.run(args[0], parameters, self.lanes)
        if result:
            self.parameters[result] = parameters["func_retval0"]

    def execute(self, op, modes, args):
        to, *given = args
        kind = modes[-1] if modes else None
        if op == "call":
            self.call(list(args))
        elif op in ("ld", "st"):
            self.move(op, modes, kind, *(args[::-1] if op == "ld" else args))
        elif op in ("mov", "cvta"):
            self.copy(kind, *args)
        elif op == "shfl":
            assert "bfly" in modes
            partners = self.lanes ^ self.raw(given[1]).astype(int)
            values = np.zeros(self.kernel.threads, "u8")
            values[self.lanes] = self.raw(given[0])
            self.registers[to][self.lanes] = values[partners]
        elif op == "selp":
            self.registers[to][self.lanes] = np.where(self.raw(given[2]), *map(self.raw, given[:2]))
        elif op == "setp":
            self.put(to, self.test(modes[0], kind, *given), "pred")
        elif op == "cvt":
            self.put(to, self.converted(modes, modes[-2], kind, *given), modes[-2])
        elif kind[0] == "f":
            values = [self.get(arg, kind) for arg in given]
            is_longer = op == "fma" or {"rm", "rp", "rz"} & {*modes}
            exact = _REAL[op](*(x.astype(np.longdouble) if is_longer else x for x in values))
            if "NaN" in modes:
                exact = np.where(np.isnan(values).any(0), np.nan, exact)
            self.put(to, _rounded(exact, kind, modes), kind)
        else:
            found = self.on_integers(op, modes, kind, given)
            self.put(to, found, f"b{2 * _bits(kind)}" if "wide" in modes else kind)


class _Kernel:
    def __init__(self, text, blocks, block):
        text, self.threads, self.memory = re.sub(r"//.*", "", text), blocks * block, _Memory()
        places = np.divmod(np.arange(self.threads, dtype="u8"), block)
        self.symbols = dict(zip(("%ctaid.x", "%tid.x"), places, strict=True))
        for space, bits, name, size, data in re.findall(
            r"\.(global|local) \.align \d+ \.[bu](\d+)\s+(\w+)\[(\d+)\](?: = \{(.*?)\})?", text
        ):
            values = np.full(int(size), 0xAB * (space == "local"), f"u{int(bits) // 8}")
            values[: data.count(",") + bool(data)] = [
                int(x) % 2 ** int(bits) for x in re.findall(r"-?\d+", data)
            ]
            copies = self.threads if space == "local" else 1
            found = self.memory.add(values.tobytes(), space == "local", copies)
            self.symbols[name] = np.broadcast_to(found, self.threads)
        parts = _FUNCTION.split(text)
        self.functions = {
            name: self.parsed(body) for name, body in zip(parts[1::2], parts[2::2], strict=True)
        }

    @staticmethod
    def parsed(body):
        code, labels = [], {}
        for statement in body.split(";"):
            head = _LABELS.match(statement)[0]
            labels |= dict.fromkeys(re.findall(r"\$\w+", head), len(code))
            if (rest := statement[len(head) :]) and rest[0] != ".":
                negated, guard, name, operands = _INSTRUCTION.match(rest).groups()
                args = re.findall(r"\{.*?\}|\(.*?\)|[^,\s]+", operands, re.S)
                code.append((guard, bool(negated), name.split("."), args))
        return code, labels

    def run(self, name, parameters, lanes):
        """The threads that are furthest behind go on, so that those which parted meet again."""
        (code, labels), frame = self.functions[name], _Frame(self, parameters)
        counters = np.full(self.threads, len(code))
        counters[lanes] = 0

        def can_go_on(at):
            """A shuffle waits for its whole warp."""
            return (
                code[at][2][0] != "shfl"
                or not (np.bincount(np.flatnonzero(counters == at) // 32) % 32).any()
            )

        while (at := counters.min()) < len(code):
            if not can_go_on(at):
                at = next(filter(can_go_on, np.unique(counters[counters < len(code)])), None)
                assert at is not None, "a shuffle waits for a thread that never comes"
            guard, is_negated, (op, *modes), args = code[at]
            frame.lanes = np.flatnonzero(counters == at)
            counters[frame.lanes] += 1
            if guard:
                frame.lanes = frame.lanes[frame.raw(guard) != is_negated]
            if op in ("bra", "ret"):
                counters[frame.lanes] = labels[args[0]] if args else len(code)
            elif len(frame.lanes):
                frame.execute(op, modes, args)


def interpret(name, text, blocks, block, args, shapes):
    """The results, each byte of which must be written exactly once."""
    kernel = _Kernel(text, blocks, block)
    memory, sizes = kernel.memory, [shape.size * shape.dtype.itemsize for shape in shapes]
    addresses = [memory.add(np.asarray(arg).tobytes(), False) for arg in args]
    first = len(memory.bytes)
    addresses += [memory.add(bytes(size), True) for size in sizes]
    parameters = {
        f"{name}_param_{k}": np.tile(address.view("u1"), (kernel.threads, 1))
        for k, address in enumerate(addresses)
    }
    with np.errstate(all="ignore"):
        kernel.run(name, parameters, np.arange(kernel.threads))
    assert (memory.writes[first:] == 1).all(), "a result is not written exactly once"
    pieces = np.split(memory.bytes[first:], np.cumsum(sizes)[:-1])
    return [p.view(s.dtype).reshape(s.shape) for p, s in zip(pieces, shapes, strict=True)]
