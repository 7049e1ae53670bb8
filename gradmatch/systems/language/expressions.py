"""Formulas as checked trees.

The text is cut into numbers, names and operators, and every name is swapped for a placeholder before Python's parser
sees it. So `lambda` is a name like any other, no keyword can reach the parser, and nothing is ever run as code.
"""

import ast
import difflib
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from gradmatch.core.errors import InputError
from gradmatch.core.typography import named, plain_formula
from gradmatch.dynamics.spread import spread_lags
from gradmatch.systems.language.operations import FUNCTIONS

# Far beyond any published model, and far within what Python's parser and stack can take.
MAX_LENGTH = 2000
MAX_DEPTH = 50
# A delay's coefficient of variation is estimated between these. At zero it has no slope, and at 1 the delay is
# exponential, as if there were a single stage.
SPREADS = (0.02, 1.0)

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME}|`[^`]+`)|\*\*|[-+*/^(),]|(?P<bad>\S)"
)
_OPERATORS: dict[type, str] = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
LEAVES = ("number", "time", "state", "covariate", "parameter", "share")


@dataclass(frozen=True)
class Node:
    """One step of a formula.

    `kind` is one of `LEAVES`, "curve", or a key of `operations.OPERATIONS`. A state or covariate is read `lag` earlier:
    a number, or the name of the parameter that holds it. If that delay has a coefficient of variation `cv`, the node
    has a value for each of many lags, along a first axis over which a "spread" then averages. A "share" holds those
    lags over their mean.
    """

    kind: str
    args: tuple["Node", ...] = ()
    name: str = ""
    value: float = 0.0
    lag: float | str = 0.0
    cv: float | str = 0.0

    def delay(self, parameter: Callable[[str], Any], n_lags: int = 1, ndim: int = 0) -> Any:
        """How much earlier the node is read. A spread one has `n_lags` delays, ahead of `ndim` further axes."""
        mean, cv = (parameter(each) if isinstance(each, str) else each for each in (self.lag, self.cv))
        if not self.cv or n_lags == 1:
            return mean
        return mean * spread_lags(np.reshape(cv, (1,) * (ndim - np.ndim(cv)) + np.shape(cv)), n_lags)[0]

    @property
    def can_be_negative(self) -> bool:
        """Whether it subtracts, or uses a curve, other than inside a function that is always positive."""
        if self.kind in ("exp", "logistic", "abs", "sqrt"):
            return False
        return self.kind in ("negative", "curve") or any(arg.can_be_negative for arg in self.args)

    def walk(self) -> Iterator["Node"]:
        """Every node of the tree, each after its arguments."""
        for arg in self.args:
            yield from arg.walk()
        yield self

    def find(self, *kinds: str) -> list["Node"]:
        """The distinct nodes of these kinds."""
        return list(dict.fromkeys(node for node in self.walk() if node.kind in kinds))


def nearest(name: str, known: Collection[str], *, cutoff: float = 0.0) -> str | None:
    """The known name most like this one, whatever the letter case."""
    folded = {each.casefold(): each for each in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def parse(text: object, kinds: Mapping[str, str], where: str, step: float | None = None) -> Node:
    """The tree of a formula. `kinds` says what each known name is, and `where` names the formula in messages.

    In a map, a lag counts steps, each of which is `step` units of time long.
    """
    if isinstance(text, int | float) and not isinstance(text, bool):
        text = repr(text)
    if not isinstance(text, str) or not text.strip():
        raise InputError(f'{where} must be a formula in quotes, such as "r * prey", not {text!r}.')
    if len(text) > MAX_LENGTH:
        raise InputError(f"{where} has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Shorten it.")
    text = plain_formula(text, kinds)
    names: list[str] = []
    pieces, depth = [], 0
    for token in _TOKEN.finditer(text):
        piece = token.group()
        if token["bad"]:
            raise InputError(
                f"{where} holds {named(piece)}. A formula has only numbers, names, brackets and + - * / ^."
            )
        if token["name"]:
            names.append(piece.strip("`"))
            piece = f"_{len(names) - 1}"
        elif token["number"]:
            if not math.isfinite(float(piece)):
                raise InputError(f"{where} holds the number {piece[:20]}, which is too large. Check it.")
            piece = repr(float(piece))
        depth += (piece == "(") - (piece == ")")
        if depth > MAX_DEPTH:
            raise _too_deep(where)
        pieces.append("**" if piece == "^" else piece)
    try:
        tree = ast.parse(" ".join(pieces), mode="eval").body
    except (RecursionError, MemoryError) as error:
        raise _too_deep(where) from error
    except SyntaxError as error:
        raise _unreadable(where, text) from error
    return _Reader(names, kinds, where, text, step).read(tree, 0)


def parse_arguments(brackets: str, where: str) -> tuple[Node, ...]:
    """The trees of one or two formulas of numbers alone, from text such as ``(log(2), 0.5)``."""
    if (tree := parse(f"of{brackets}", {"of": "curve"}, where)).kind != "curve":
        raise _unreadable(where, brackets)
    return tree.args


def _too_deep(where: str) -> InputError:
    return InputError(f"{where} is nested more than {MAX_DEPTH} deep, which is the limit. Simplify it.")


def _unreadable(where: str, text: str) -> InputError:
    return InputError(f"{where} cannot be read: {text!r}. Check its brackets, and write every product with *.")


@dataclass(frozen=True)
class _Reader:
    names: list[str]
    kinds: Mapping[str, str]
    where: str
    text: str
    step: float | None

    def read(self, tree: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise _too_deep(self.where)
        match tree:
            case ast.Constant(value=float(value)):
                return Node("number", value=value)
            case ast.Name(id=placeholder):
                return self._name(self.names[int(placeholder[1:])])
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                node = self.read(operand, depth + 1)
                return Node("negative", (node,)) if isinstance(sign, ast.USub) else node
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(tree, depth + 1)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Node(_OPERATORS[type(op)], (self.read(left, depth + 1), self.read(right, depth + 1)))
            case ast.Call(func=ast.Name(id=placeholder), args=args, keywords=[]):
                return self._call(self.names[int(placeholder[1:])], tuple(self.read(arg, depth + 1) for arg in args))
        raise _unreadable(self.where, self.text)

    def _sum(self, tree: ast.expr, depth: int) -> Node:
        """All the terms at one level, so that a long sum does not count as deep."""
        terms = []
        while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
            term = self.read(tree.right, depth)
            terms.append(Node("negative", (term,)) if isinstance(tree.op, ast.Sub) else term)
            tree = tree.left
        return Node("+", (self.read(tree, depth), *reversed(terms)))

    def _name(self, name: str) -> Node:
        kind = self.kinds.get(name)
        if name == "t":
            return Node("time")
        if kind in LEAVES:
            return Node(str(kind), name=name)
        if name == "pi" and kind is None:
            return Node("number", value=math.pi)
        if kind == "curve" or name in FUNCTIONS:
            raise InputError(f"{self.where} uses {name!r} without an argument. Write it as {name}(...).")
        raise self._unknown(name, [*self.kinds, "t"], "a parameter, declare it under [parameters]")

    def _call(self, name: str, args: tuple[Node, ...]) -> Node:
        kind = self.kinds.get(name)
        if kind in ("state", "covariate"):
            return Node(kind, name=name, lag=self._lag(name, args))
        if name == "spread" and kind != "curve":
            return self._spread(args)
        if kind != "curve" and name not in FUNCTIONS:
            if kind == "parameter" or name in ("t", "pi"):
                raise InputError(f"{self.where} uses {name!r} as a function. For a product, write {name} * (...).")
            raise self._unknown(name, [*self.kinds, *FUNCTIONS, "spread"], "a free curve, declare it under [curves]")
        allowed = (1, 2) if kind == "curve" else (FUNCTIONS[name],)
        if len(args) not in allowed:
            takes = " or ".join(map(str, allowed))
            raise InputError(f"{self.where} gives {name!r} {len(args)} arguments, and it takes {takes}.")
        return Node("curve", args, name) if kind == "curve" else Node(name, args)

    def _spread(self, args: tuple[Node, ...]) -> Node:
        if self.step:
            raise InputError(f"{self.where} uses spread, which a map does not have. Add a term for each lag instead.")
        lags = {node.lag for arg in args[:1] for node in arg.find("state", "covariate") if node.lag}
        if len(args) != 2 or len(lags) != 1 or args[1].kind not in ("number", "parameter") or args[0].find("spread"):
            raise InputError(
                f"{self.where} misuses spread. Give it a term that has one delay, and that delay's coefficient of "
                "variation as a number or a parameter, as in spread(birth(adults(t - tau)), cv)."
            )
        if args[1].value > SPREADS[1]:
            raise InputError(f"{self.where} has a spread of {args[1].value:g}, and the limit is {SPREADS[1]:g}.")

        cv = args[1].name or args[1].value

        def stretched(node: Node) -> Node:
            if node.lag:
                return replace(node, cv=cv)
            if node.kind == "parameter" and node.name in lags:  # as in the survival exp(-m * tau)
                return Node("*", (node, Node("share", lag=1.0, cv=cv)))
            return replace(node, args=tuple(map(stretched, node.args)))

        return Node("spread", (stretched(args[0]),)) if cv else args[0]

    def _lag(self, name: str, args: tuple[Node, ...]) -> float | str:
        match args:
            case (Node("time"),):
                return 0.0
            case (Node("+", (Node("time"), Node("negative", (Node("number" | "parameter") as lag,)))),):
                if self.step and (lag.name or lag.value % 1):
                    raise InputError(
                        f"{self.where} reads {name!r} at a lag that is not a whole number of steps. In a map, write "
                        f"{name}(t - 1) or {name}(t - 2), and compare the fits by AIC."
                    )
                return lag.name or lag.value * (self.step or 1)
        raise InputError(
            f"{self.where} reads {name!r} at a time that is not t minus one number or one parameter. Write a delay as "
            f"{name}(t - 3) or {name}(t - tau), and a product as {name} * (...)."
        )

    def _unknown(self, name: str, known: list[str], remedy: str) -> InputError:
        return InputError(
            f"{self.where} uses the unknown name {name!r}. The nearest known name is {nearest(name, known)!r}. "
            f"If it is {remedy}. The formula is {self.text!r}."
        )


def bare_names(text: str) -> list[str]:
    """The names in a formula that are not followed by a bracket."""
    tokens = list(_TOKEN.finditer(text))
    following = [token.group() for token in tokens[1:]] + [""]
    return [
        token["name"].strip("`")
        for token, after in zip(tokens, following, strict=False)
        if token["name"] and after != "("
    ]


def _first_use(text: str, curve: str) -> tuple[str, list[str], str] | None:
    """A valid formula's text before its first use of `curve`, that of the use's arguments, and the rest."""
    tokens = list(_TOKEN.finditer(text))
    for k, token in enumerate(tokens):
        if token.group().strip("`") == curve:
            depths = list(accumulate((each.group() == "(") - (each.group() == ")") for each in tokens[k + 1 :]))
            inside = tokens[k + 1 : k + 2 + depths.index(0)]
            commas = [each for each, depth in zip(inside, depths, strict=False) if (each.group(), depth) == (",", 1)]
            arguments = [text[a.end() : b.start()].strip() for a, b in pairwise([inside[0], *commas, inside[-1]])]
            return text[: token.start()], arguments, text[inside[-1].end() :]
    return None


def written_arguments(text: str, curve: str) -> list[list[str]]:
    """The arguments of each use of `curve` in a valid formula, as they were written."""
    use = _first_use(text, curve)
    return [use[1], *written_arguments(" + ".join([*use[1], use[2]]), curve)] if use else []


def substitute(text: str, curve: str, formula: str) -> str:
    """A valid formula's text, with `formula` for each use of `curve`, and that use's arguments for its x and y."""
    if not (use := _first_use(text, curve)):
        return text
    inner = (substitute(each, curve, formula) for each in use[1])
    given = {key: each if re.fullmatch(NAME, each) else f"({each})" for key, each in zip("xy", inner, strict=False)}
    filled = _TOKEN.sub(lambda token: given.get(token.group(), token.group()), formula)
    return f"{use[0]}({filled}){substitute(use[2], curve, formula)}"
