"""The Python expressions inside a formula, as checked syntax trees. Nothing here calls eval."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from bayespatial.base import limits
from bayespatial.base.errors import BayespatialError

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_PLACEHOLDER = re.compile(r"_column_([0-9a-f]*)_")
_MODULES = ("np.", "numpy.")


def _hide(name: str) -> str:
    return f"_column_{name.encode(errors='surrogatepass').hex()}_"


def _reveal(match: re.Match[str]) -> str:
    return bytes.fromhex(match[1]).decode(errors="surrogatepass")


def _crossing(source: str) -> str:
    """The colon of fe(a:b) is not Python either. It is parsed as @, which is as long."""
    if not re.match(r"fe\s*\(", source):
        return source
    return re.sub(r"""("[^"]*"|'[^']*')|:""", lambda m: m[1] or "@", source)


class Read(NamedTuple):
    """A column of the data, so many periods back. A lead's steps are negative."""

    column: str
    steps: int

    @property
    def name(self) -> str:
        return _lagged(self.column, self.steps)


def _lagged(text: str, steps: int) -> str:
    return text if not steps else f"L({text})" if steps == 1 else f"L({text}, {steps})"


@dataclass(frozen=True)
class Expression:
    """Two expressions are equal when they differ only in spacing, I() or an `np.` prefix.

    L() is no node of its own. It moves the columns inside it `shift` periods back, so L(log(x)) is
    log(L(x)), and reads the column that a model's table calls L(x). D(x) is x - L(x).
    """

    key: str
    node: ast.expr = field(compare=False, repr=False)
    source: str = field(compare=False, repr=False)
    shift: int = field(compare=False, repr=False)
    typed: ast.expr = field(compare=False, repr=False)  # the node, with any L() around it
    inherited: int = field(compare=False, repr=False)  # the part of the shift that it lacks

    @classmethod
    def parse(cls, text: str) -> "Expression":
        # Backticks are not Python, so a quoted name travels as an identifier that encodes it.
        source = _QUOTED.sub(lambda m: m[1] or _hide(m[2]), text).strip().replace("\n", " ")
        try:
            node = ast.parse(_crossing(source), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise BayespatialError(
                f"Cannot read {text!r} in the formula. Put a column name with spaces or signs "
                "between backticks, as in `lot size`."
            ) from error
        _check_depth(node, text)
        return cls._of(node, source)

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls.parse(_hide(name))

    @classmethod
    def _of(cls, typed: ast.expr, source: str, inherited: int = 0) -> "Expression":
        node, shift = _unwrapped(typed, inherited)
        return cls(_key(node, shift), node, source, shift, typed, inherited)

    def shifted(self, steps: int) -> "Expression":
        """So many more periods back."""
        return self._of(self.typed, self.source, self.inherited + steps) if steps else self

    @cached_property
    def text(self) -> str:
        """As typed, so that it can be parsed again."""
        text = _PLACEHOLDER.sub(lambda m: f"`{_reveal(m)}`", self._segment)
        # One that was only moved up to the present keeps the name that it was typed under.
        is_moved = self.columns and (self.inherited > 0 or min(self.steps) < 0)
        return _lagged(text, self.inherited) if is_moved else text

    @cached_property
    def label(self) -> str:
        """As typed; a bare column goes by its name."""
        return self.column if self.column is not None and not self.shift else self.text

    @property
    def _segment(self) -> str:
        return ast.get_source_segment(self.source, self.typed) or ast.unparse(self.typed)

    @cached_property
    def column(self) -> str | None:
        name = _column(self.node)
        return None if name is None else _lagged(name, self.shift)

    @cached_property
    def function(self) -> str | None:
        """The name that is called, if this is a call."""
        return _function(self.node) if self.column is None else None

    @cached_property
    def arguments(self) -> list["Expression"]:
        """The operands that hold data. Keywords are options, and are not among them."""
        node = self.node
        if self.column is not None or isinstance(node, ast.Attribute):
            return []
        if isinstance(node, ast.Call):
            children = node.args[:1] if self.function == "C" else node.args
        else:
            children = [c for c in ast.iter_child_nodes(node) if isinstance(c, ast.expr)]
        return [self._of(child, self.source, self.shift) for child in children]

    @cached_property
    def keywords(self) -> dict[str, "Expression"]:
        keywords = self.node.keywords if isinstance(self.node, ast.Call) else []
        given = {str(keyword.arg): self.child(keyword.value) for keyword in keywords}
        return {name: e.shifted(self.shift * (name == "by")) for name, e in given.items()}

    @property
    def is_difference(self) -> bool:
        """Whether it was typed as D(...)."""
        return _function(self.typed) == "D"

    @property  # a stored set that held the expression itself could not be unpickled
    def factors(self) -> set["Expression"]:
        """What it is a product of. I(a * b) is one factor."""
        if isinstance(getattr(self.node, "op", None), ast.Mult):
            return {factor for argument in self.arguments for factor in argument.factors}
        return {self}

    @property
    def crossed(self) -> list["Expression"]:
        """a and b, where it is the a:b of fe(a:b). Otherwise itself."""
        if isinstance(getattr(self.node, "op", None), ast.MatMult):
            return [part for argument in self.arguments for part in argument.crossed]
        return [self]

    def child(self, node: ast.expr) -> "Expression":
        return self._of(node, self.source)

    def walk(self) -> Iterator["Expression"]:
        """This expression and everything inside it, the outermost first."""
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @cached_property
    def columns(self) -> list[str]:
        return list(self.reads)

    @cached_property
    def reads(self) -> dict[str, Read]:
        """Where each of its columns comes from."""
        leaves = (e for e in self.walk() if e.column is not None)
        return {str(e.column): Read(str(_column(e.node)), e.shift) for e in leaves}

    @property
    def steps(self) -> set[int]:
        """How far back its columns lie."""
        return {read.steps for read in self.reads.values()}

    def constant(self) -> object:
        try:
            return ast.literal_eval(self.node)
        except (ValueError, TypeError, SyntaxError) as error:
            raise BayespatialError(
                f"{self.text} is an option in the formula, so it must be a plain number, "
                "text or list."
            ) from error


def _column(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return _PLACEHOLDER.sub(_reveal, node.id)
    if isinstance(node, ast.Attribute):  # R-style names, such as lot.size
        stem = _column(node.value)
        if stem is None or stem in ("np", "numpy"):
            return None
        return f"{stem}.{node.attr}"
    if isinstance(node, ast.Call) and _function(node) == "Q" and len(node.args) == 1:
        name = node.args[0]
        return str(name.value) if isinstance(name, ast.Constant) else None
    return None


def _function(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    name = ast.unparse(node.func)
    return name.split(".", 1)[1] if name.startswith(_MODULES) else name


def _unwrapped(node: ast.expr, shift: int) -> tuple[ast.expr, int]:
    """What stands inside any L(), and how far back that moves it."""
    while isinstance(node, ast.Call) and _function(node) == "L":
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        steps = _whole_number(given[0]) if given else 1
        is_named = all(keyword.arg == "k" for keyword in node.keywords)
        if not (node.args and is_named and len(given) < 2 and steps):
            raise BayespatialError(
                "L() takes a variable and, for more than one period back, a whole number: L(x) or "
                "L(x, 2). L(x, -1) is a lead."
            )
        node, shift = node.args[0], shift + max(min(steps, 2**31), -(2**31))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            raise BayespatialError("Write L(a) + L(b) for two terms, or L(I(a + b)) for one.")
    return _difference(node) if _function(node) == "D" else node, shift


def _whole_number(node: ast.expr) -> int:
    """0 for anything else."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_whole_number(node.operand)
    return node.value if isinstance(node, ast.Constant) and type(node.value) is int else 0


def _difference(call: ast.expr) -> ast.expr:
    assert isinstance(call, ast.Call)
    if len(call.args) != 1 or call.keywords:
        raise BayespatialError(
            "D() takes one variable. Write D(D(x)) for a second difference, or I(x - L(x, 2)) for "
            "the change over two periods."
        )
    (inner,) = call.args
    if isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Add):
        raise BayespatialError("Write D(a) + D(b) for two terms, or D(I(a + b)) for one.")
    return ast.BinOp(inner, ast.Sub(), ast.Call(ast.Name("L"), [inner], []))


def _key(node: ast.AST, shift: int = 0) -> str:
    node, shift = _unwrapped(node, shift) if isinstance(node, ast.Call) else (node, shift)
    column = _column(node)
    if column is not None:
        return f"`{_lagged(column, shift)}`"
    if isinstance(node, ast.Call):
        if _function(node) == "I" and len(node.args) == 1 and not node.keywords:
            return _key(node.args[0], shift)
        data = 1 if _function(node) == "C" else len(node.args)
        parts = [_key(argument, shift * (j < data)) for j, argument in enumerate(node.args)]
        parts += [f"{k.arg}={_key(k.value, shift * (k.arg == 'by'))}" for k in node.keywords]
        return f"{_function(node)}({','.join(parts)})"
    children = [_key(child, shift) for child in ast.iter_child_nodes(node)]
    if isinstance(node, ast.Constant | ast.Attribute):
        return ast.unparse(node)
    return f"{type(node).__name__}({','.join(children)})"


def _check_depth(root: ast.AST, text: str) -> None:
    """Calls count in full; a long sum is a deep tree too, so operators count for a fifth."""
    stack = [(root, 0.0)]
    while stack:
        node, depth = stack.pop()
        if depth > limits.FORMULA_DEPTH:
            raise BayespatialError(
                f"{text[:40]}... is nested more than {limits.FORMULA_DEPTH} deep, which is the "
                "limit. Compute it as a column of the data."
            )
        step = 1.0 if isinstance(node, ast.Call) else 0.2
        step *= 4 if _function(node) == "D" else 1  # each doubles what it holds
        stack += [(child, depth + step) for child in ast.iter_child_nodes(node)]
