"""Rewrites a factor's syntax tree, so that its names and operators can be guarded."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

from .._errors import InputError
from . import operators

#: Calls that are there to deal with missing values, so the rows must reach them.
SEES_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"} | {
    *("fillna", "nan_to_num", "combine_first", "fmax", "fmin")
}
# Calls that test their first argument and discard part of the others.
_CHOOSES = {"where", "select", "mask"}
# Calls whose arguments are tables to look values up in, not values per row.
_LOOKS_UP = {"map", "isin", "replace"}


class Rewriter(ast.NodeTransformer):
    """Routes names, calls and operators through the functions that guard them."""

    def __init__(
        self, is_column: Callable[[str, bool], bool], capture: Callable[[str, str], None]
    ):
        self.is_column, self.capture = is_column, capture
        self.calls: set[str] = set()
        #: Columns that pass through a call that deals with missing values.
        self.handled: set[str] = set()
        self._read: list[str] = []
        self._local: set[str] = set()
        self._is_table, self._n_calls, self._tests = False, 0, "_tests"
        #: How the name being visited is spelt, where it need not be a column.
        self._spelled: dict[int, str] = {}

    def run(self, tree: ast.Expression, label: str) -> Any:
        try:
            return compile(ast.fix_missing_locations(self.visit(tree)), label, "eval")
        except (RecursionError, SyntaxError):
            raise InputError(
                f"The term {label[:60]}... is too involved to evaluate. Compute it as a "
                "column of the data instead."
            ) from None

    def _lookup(self, name: str, spelled: str) -> ast.expr:
        if self.is_column(name, self._is_table):
            self._read.append(name)
            return _call("_column", name)
        self.capture(name, spelled)
        return _call("_object", name)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._local or not isinstance(node.ctx, ast.Load):
            return node
        return self._lookup(node.id, self._spelled.get(id(node), ""))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name):
            self._spelled[id(node.value)] = ast.unparse(node)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function, first_read = node.func, len(self._read)
        name = getattr(function, "id", None) or getattr(function, "attr", "")
        is_global = isinstance(function, ast.Name) and name not in self._local
        if is_global and name == "Q" and len(node.args) == 1:
            if isinstance(node.args[0], ast.Constant):
                return self._lookup(str(node.args[0].value), "")
        self.calls.add(name)
        self._n_calls += 1
        position = self._n_calls
        if is_global:
            self.capture(f"{name}()", name)
        callee = _call("_object", f"{name}()") if is_global else self.visit(function)
        node.func = _call("_call", position, callee)
        for argument in [*node.args[is_global:], *(k.value for k in node.keywords)]:
            if isinstance(argument, ast.Name):  # as in C(x, Sum) or x.astype(float)
                self._spelled[id(argument)] = argument.id
        outer, self._is_table = self._is_table, name in _LOOKS_UP
        tests = self._tests
        for i, argument in enumerate(node.args):
            node.args[i] = self.visit(argument)
            self._tests = "_branch_tests" if name in _CHOOSES else tests
        self._tests = tests
        for keyword in node.keywords:
            self._is_table = keyword.arg in ("levels", "knots", "bins")
            keyword.value = self.visit(keyword.value)
        self._is_table = outer
        if name in SEES_MISSING:
            self.handled.update(self._read[first_read:])
        return node

    def _scoped(self, node: ast.AST) -> ast.AST:
        """A lambda's or comprehension's own variables are not columns."""
        own = (
            [node.args]
            if isinstance(node, ast.Lambda)
            else [g.target for g in vars(node)["generators"]]
        )
        names = {
            vars(n).get("arg") or vars(n).get("id") for part in own for n in ast.walk(part)
        }
        outermost = vars(node).get("generators", [None])[0]
        if outermost is not None:  # evaluated before the variables exist
            iterable, outermost.iter = self.visit(outermost.iter), ast.Constant(None)
        outer, self._local = self._local, self._local | {name for name in names if name}
        self.generic_visit(node)
        self._local = outer
        if outermost is not None:
            outermost.iter = iterable
        return node

    visit_Lambda = visit_ListComp = visit_GeneratorExp = _scoped
    visit_SetComp = visit_DictComp = _scoped

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        name = type(node.op).__name__
        if name in operators.ARITHMETIC:
            return _call("_arithmetic", name, node.left, node.right)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        name = type(node.ops[0]).__name__
        if len(node.ops) == 1 and name in operators.COMPARISONS:
            return _call(f"{self._tests}.compare", name, node.left, node.comparators[0])
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _call(f"{self._tests}.logic", type(node.op).__name__, *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        guard = {ast.Not: f"{self._tests}.negate", ast.USub: "_minus"}.get(type(node.op))
        return _call(guard, node.operand) if guard else node


def _call(function: str, *arguments: ast.expr | str | int) -> ast.Call:
    nodes = [a if isinstance(a, ast.expr) else ast.Constant(a) for a in arguments]
    return ast.Call(ast.parse(function, mode="eval").body, nodes, [])
