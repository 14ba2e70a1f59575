"""Translates PTX to C, instruction by instruction, after NVIDIA's description of the ISA.

It knows what LLVM emits for our kernels, and raises on anything else. That includes each
instruction whose result a GPU leaves open, such as a sum that `ptxas` may fuse with a product.
"""

import re

import numpy as np

TABLE = re.compile(r"^\.global \.align \d+ \.b8 (\w+)\[(\d+)\](?: = \{(.*)\})?;", re.M)
FUNCTION = re.compile(
    r"\.(func|entry) (\w+)\(([^)]*)\)\s*\{(.*?)\n\s*\}\s*(?=\.func|\.visible|\Z)", re.S
)
STATEMENT = re.compile(r"[\s{}]*((?:\$\w+:[\s{}]*)*)(?:@(!?)(%\w+)\s+)?([\w.]+)\s*(.*)", re.S)
OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|[^,\s]+")
TYPE = re.compile(r"pred|[busf]\d+")
SPECIAL = {"%tid.x": "tid", "%ctaid.x": "ctaid", "%nctaid.x": "nctaid"}

# `a`, `b` and `c` are the operands, `n` the bits of their type, and `f` its suffix in C's library.
OF_ANY = {"mov": "{a}", "cvta": "{a}", "cvta.global": "{a}", "cvta.to.global": "{a}"}
OF_FLOATS = OF_ANY | {
    "add.rn": "{a} + {b}",
    "sub.rn": "{a} - {b}",
    "mul.rn": "{a} * {b}",
    "div.rn": "{a} / {b}",
    "rcp.rn": "1 / {a}",
    "fma.rn": "fma{f}({a}, {b}, {c})",
    "sqrt.rn": "sqrt{f}({a})",
    "neg": "-{a}",
    "abs": "fabs{f}({a})",
    "max": "larger({a}, {b})",
    "min": "-larger(-{a}, -{b})",
    "copysign": "copysign{f}({b}, {a})",
}
OF_INTEGERS = OF_ANY | {
    "add": "{a} + {b}",
    "sub": "{a} - {b}",
    "mul.lo": "{a} * {b}",
    "mad.lo": "{a} * {b} + {c}",
    "mul.hi": "({sign}128){a} * {b} >> {n}",
    "div": "{a} / {b}",
    "rem": "{a} % {b}",
    "neg": "-{a}",
    "abs": "{a} < 0 ? -{a} : {a}",
    "max": "{a} > {b} ? {a} : {b}",
    "min": "{a} < {b} ? {a} : {b}",
    "and": "{a} & {b}",
    "or": "{a} | {b}",
    "xor": "{a} ^ {b}",
    "not": "~{a}",
    "shl": "(u32){b} < {n} ? {a} << (u32){b} : 0",
    "shr": "({sign}128){a} >> ((u32){b} < {n} ? (u32){b} : {n})",
    "shf.l.wrap": "((u64){b} << 32 | {a}) << ({c} & 31) >> 32",
    "shf.r.wrap": "((u64){b} << 32 | {a}) >> ({c} & 31)",
    "bfe": "({sign}64)({a} >> (u8){b}) << (64 - (u8){c}) >> (64 - (u8){c})",
    "prmt": "permute_bytes((u64){b} << 32 | {a}, {c})",
    "popc": "__builtin_popcountll({a})",
    "clz": "{a} ? __builtin_clzll({a}) - (64 - {n}) : {n}",
}
OF_PREDICATES = OF_INTEGERS | {"not": "!{a}", "mov": "!!{a}"}
COMPARISONS = {
    **{"eq": "{a} == {b}", "lt": "{a} < {b}", "le": "{a} <= {b}"},
    **{"ne": "{a} < {b} || {a} > {b}", "gt": "{a} > {b}", "ge": "{a} >= {b}"},
    **{"equ": "!({a} < {b} || {a} > {b})", "ltu": "!({a} >= {b})", "leu": "!({a} > {b})"},
    **{"neu": "{a} != {b}", "gtu": "!({a} <= {b})", "geu": "!({a} < {b})"},
    **{"nan": "isunordered({a}, {b})", "num": "!isunordered({a}, {b})"},
}
ROUNDINGS = {"": "", "rn": "", "rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}


def translate(ptx):
    """The C text, and the contents of the tables, which are the first regions of memory."""
    ptx = re.sub(r"//.*", "", ptx)
    tables = {}
    for name, size, numbers in TABLE.findall(ptx):
        given = np.array(numbers.split(",") if numbers else [], np.uint8)
        tables[name] = np.pad(given, (0, int(size) - len(given)))
    functions = [Function(*parts, list(tables)).text for parts in FUNCTION.findall(ptx)]
    return "\n".join(functions), list(tables.values())


class Function:
    """Its registers and parameters are the elements of one array, `r`."""

    def __init__(self, kind, name, parameters, body, tables):
        self.tables = tables
        self.places = {x: i for i, x in enumerate(re.findall(r"(\w+)\s*(?:,|$)", parameters))}
        given = len(self.places)
        lines = [self.statement(x) for x in body.split(";") if x.strip("{} \n\t")]
        self.text = "\n".join(
            [
                f"static void {'kernel' if kind == 'entry' else name}(Register *arguments) {{",
                f"Register r[{len(self.places)}];",
                "memset(r, 0xA5, sizeof r);",
                f"memcpy(r, arguments, {given} * sizeof *r);",
                *lines,
                "}",
            ]
        )

    def register(self, name):
        return f"r[{self.places.setdefault(name, len(self.places))}]"

    def value(self, operand, type):
        if operand in SPECIAL:
            return SPECIAL[operand]
        if operand in self.tables:
            return f"regions[{self.tables.index(operand)}].start"
        if operand[:2] in ("0d", "0f"):
            return f"(Register){{0x{operand[2:]}ull}}.{type}"
        if operand[0] in "-0123456789":
            return f"({type}){operand.rstrip('U')}ull"
        return f"{self.register(operand)}.{type}"

    def statement(self, text):
        labels, negated, guard, opcode, rest = STATEMENT.match(text).groups()
        labels = "".join(f"{label}:;" for label in re.findall(r"\$(\w+)", labels))
        if opcode in (".reg", ".param", ".pragma"):
            return labels
        parts = opcode.split(".")
        types = [x for x in parts if TYPE.fullmatch(x)]
        operation = ".".join(x for x in parts if x not in types)
        method = getattr(self, "op_" + parts[0], self.arithmetic)
        try:
            code = method(operation, types, *OPERAND.findall(rest))
        except (KeyError, TypeError, ValueError) as error:
            raise NotImplementedError(f"The emulator does not know `{text.strip()}`.") from error
        return labels + (
            f"if ({negated}{self.value(guard, 'pred')}) {code};" if guard else f"{code};"
        )

    def assign(self, target, type, expression):
        """A narrow integer is extended, as it may go to a wider register."""
        return (
            f"{self.register(target)}.{type if type[0] == 'f' else 'u64'} = ({type})({expression})"
        )

    def operands(self, sources, type):
        return dict(zip("abc", (self.value(x, type) for x in sources), strict=False))

    def arithmetic(self, operation, types, target, *sources):
        (type,) = types
        facts = {"n": type[1:], "f": "f" * (type == "f32"), "sign": "s" if type[0] == "s" else "u"}
        if operation in ("mul.wide", "mad.wide"):
            wide = f"{type[0]}{2 * int(type[1:])}"
            product = "({wide}){a} * {b}".format(wide=wide, **self.operands(sources, type))
            added = [self.value(x, wide) for x in sources[2:]]
            return self.assign(target, wide, " + ".join([product, *added]))
        table = {"f": OF_FLOATS, "p": OF_PREDICATES}.get(type[0], OF_INTEGERS)
        expression = table[operation].format(**self.operands(sources, type), **facts)
        return self.assign(target, type, expression)

    def op_mov(self, operation, types, target, source):
        """With braces it joins two halves, or takes them apart."""
        if "{" not in target + source:
            return self.arithmetic(operation, types, target, source)
        bits = int(types[0][1:]) // 2
        half = f"b{bits}"
        low, high = OPERAND.findall((target if "{" in target else source).strip("{}"))
        if "{" in source:
            joined = f"(u64){self.value(high, half)} << {bits} | {self.value(low, half)}"
            return self.assign(target, types[0], joined)
        whole = self.value(source, types[0])
        return f"{self.assign(low, half, whole)}, {self.assign(high, half, f'{whole} >> {bits}')}"

    def op_setp(self, operation, types, target, a, b):
        comparison = COMPARISONS[operation.removeprefix("setp.")]
        return self.assign(target, "pred", comparison.format(**self.operands([a, b], types[0])))

    def op_selp(self, _, types, target, a, b, test):
        choice = "{test} ? {a} : {b}".format(
            test=self.value(test, "pred"), **self.operands([a, b], types[0])
        )
        return self.assign(target, types[0], choice)

    def op_cvt(self, operation, types, target, source):
        """A float that is out of an integer's range goes to its nearest end."""
        to, of = types
        x = f"{ROUNDINGS[operation[4:]]}({self.value(source, of)})"
        if of[0] == "f" and to[0] != "f":
            info = np.iinfo(f"{'u' * (to[0] == 'u')}int{to[1:]}")
            ends = f"{x} <= {info.min}.0 ? {info.min}ull : {x} >= {info.max}.0 ? {info.max}ull"
            x = f"isnan({x}) ? 0xA5A5A5A5 : {ends} : ({to}){x}"  # NaN's depends on the types.
        return self.assign(target, to, x)

    def memory(self, operation, type, address):
        base, _, offset = address.strip("[]").partition("+")
        if operation.endswith(".param") and not int(offset or 0):
            return self.value(base, type)
        access = {"ld": "READS", "ld.nc": "READS_CONSTANT", "st": "WRITES"}
        how = access[operation.replace(".global", "")]
        return f"*({type} *)reach({self.value(base, 'u64')} + {offset or 0}, sizeof({type}), {how})"

    def op_ld(self, operation, types, target, address):
        return self.assign(target, types[0], self.memory(operation, types[0], address))

    def op_st(self, operation, types, address, source):
        return f"{self.memory(operation, types[0], address)} = {self.value(source, types[0])}"

    def op_bra(self, _, __, label):
        return f"goto {label.lstrip('$')}"

    def op_call(self, _, __, name, arguments):
        listed = ", ".join(map(self.register, OPERAND.findall(arguments.strip("()"))))
        return f"{name}((Register[]){{{listed}}})"

    def op_ret(self, *_):
        return "return"
