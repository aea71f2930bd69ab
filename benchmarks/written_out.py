"""A model with arrays, written out entry by entry with SymPy alone. It is an independent check."""

import numpy as np
import nvsde
import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement


def _dense(value):
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


class Writer:
    """Puts numbers in for indices, sizes and parameters. Each variable's entry becomes a symbol."""

    def __init__(self, values):
        self.values = {key.name: _dense(value) for key, value in values.items()}

    def __call__(self, node, at):
        if node in at:
            return at[node]
        if isinstance(node, sp.Symbol):
            return self._number(node.name, ()) if node.name in self.values else node
        if isinstance(node, sp.Indexed | MatrixElement):
            return self._entry(node.args[0], tuple(int(self(k, at)) for k in node.args[1:]))
        if isinstance(node, sp.MatrixSymbol):
            return sp.Matrix(*self.shape(node), lambda *index: self._entry(node, index))
        if isinstance(node, sp.Piecewise):
            pieces = []
            for piece, where in node.args:
                if (condition := self(where, at)) is not sp.false:
                    pieces.append((self(piece, at), condition))
                if condition is sp.true:
                    break
            return sp.Piecewise(*pieces)
        if hasattr(node, "limits"):
            term, *inner, (index, low, high) = node.args
            term = node.func(term, *inner) if inner else term
            terms = [
                self(term, {**at, index: sp.Integer(k)})
                for k in range(self(low, at), self(high, at) + 1)
            ]
            return {sp.Sum: sp.Add, sp.Product: sp.Mul}.get(node.func, sp.Max)(*terms)
        if isinstance(node, sp.MatrixBase):
            return sp.Matrix(node).applyfunc(lambda e: self(e, at))
        args = [self(arg, at) for arg in node.args]
        if rule := _MATRIX_RULES.get(node.func):
            return rule(*args)
        return node.func(*args) if args else node

    def shape(self, array):
        return tuple(int(self(sp.S(size), {})) for size in getattr(array, "shape", ()))

    def _number(self, name, index):
        value = self.values[name]
        return sp.sympify((value[index[: value.ndim]] if value.ndim else value).item())

    def _entry(self, array, index):
        if array.name in self.values:
            return self._number(array.name, index)
        name = "_".join([array.name, *map(str, index)])
        if "Increment" in type(getattr(array, "label", array)).__name__:
            return nvsde.wiener(name)
        facts = getattr(array, "assumptions0", {}) if isinstance(array, sp.IndexedBase) else {}
        return sp.Symbol(name, **facts)

    def entries(self, key):
        """Yield each entry that a key stands for, with the values of the key's indices."""
        if not isinstance(key, sp.Indexed):
            yield self(key, {}), {}
            return
        for index in np.ndindex(self.shape(key.base)):
            pairs = zip(key.indices, map(sp.Integer, index), strict=True)
            at = {k: n for k, n in pairs if k.is_Atom and not k.is_number}
            at = {k: n for k, n in at.items() if k.name not in self.values}
            if tuple(self(k, at) for k in key.indices) == index:
                yield self._entry(key.base, index), at


_MATRIX_RULES = {
    sp.MatAdd: lambda first, *others: sum(others, first),
    sp.MatMul: lambda *factors: sp.prod(factors).expand(),
    sp.Transpose: lambda a: a.T,
    sp.Adjoint: lambda a: a.H,
    sp.Trace: lambda a: a.trace(),
    sp.Identity: sp.eye,
}


def written_out(equations, values, **keywords):
    """The plain model, with the sizes and parameters in `values`, in the same order as the arrays.

    A key for some entries must come before the key for all.
    """
    write, found = Writer(values), {}
    for key, side in equations.items():
        if isinstance(key, sp.MatrixSymbol):
            found |= dict(zip(write(key, {}), write(side, {}), strict=True))
            continue
        own = {x: write(sp.S(side), at) for x, at in write.entries(key) if x not in found}
        found |= own
    order = {getattr(key, "base", key).name: None for key in equations}

    def place(x):
        name, *index = x.name.split("_")
        return list(order).index(name), list(map(int, index))

    for name in ("domain", "boundary"):
        given = keywords.get(name, {}).items()
        keywords[name] = {x: rule for key, rule in given for x, _ in write.entries(key)}
    return nvsde.SDE.from_equations({x: found[x] for x in sorted(found, key=place)}, **keywords)
