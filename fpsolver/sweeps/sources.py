"""A digest of a model's Python code, in which comments, docstrings and layout do not count."""

import ast
import hashlib
from collections.abc import Iterator
from pathlib import Path

from fpsolver.errors import InputError
from fpsolver.models.loading import python_source


def source_digest(path: Path) -> str:
    """A digest of a file's code, and of what it uses of the modules that lie beside it."""
    trees = {path: _parsed(path)}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        for found in _imported(trees[file], file.parent, path.resolve().parent):
            if found not in trees:
                trees[found] = _parsed(found)
                waiting.append(found)
    used = list(trees.pop(path).body)
    spare = [statement for tree in trees.values() for statement in tree.body]
    # A shared module may gain or change other functions, such as plots, while a sweep runs.
    while True:
        names = {name for statement in used for name in _mentioned(statement)}
        needed = [s for s in spare if not isinstance(s, ast.FunctionDef) or s.name in names]
        if not needed:
            return hashlib.sha256(_text(used).encode()).hexdigest()
        used, spare = used + needed, [s for s in spare if s not in needed]


def _parsed(path: Path) -> ast.Module:
    source = python_source(path)
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError) as error:
        raise InputError(f"{str(path)!r} is not valid Python: {error}. Correct it.") from None


def _imported(tree: ast.Module, folder: Path, home: Path) -> Iterator[Path]:
    """The files under `home` that a module in `folder` imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            root, modules = home, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            root = folder.joinpath(*[".."] * (node.level - 1)).resolve() if node.level else home
            modules = [f"{node.module or ''}.{alias.name}" for alias in node.names]
        else:
            continue
        for module in modules:
            parts = [part for part in module.split(".") if part.isidentifier()]
            if parts[:1] == ["fpsolver"]:  # A model may lie in a checkout of the solver.
                continue
            for end in range(1, len(parts) + 1):
                stem = root.joinpath(*parts[:end])
                yield from filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py"))


def _mentioned(statement: ast.stmt) -> Iterator[str]:
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.alias):
            yield node.name


def _text(node: object) -> str:
    """Like `ast.dump`, whose text changes with the version of Python."""
    if isinstance(node, list):
        return f"[{','.join(filter(None, map(_text, node)))}]"
    if isinstance(node, ast.Pass) or (
        isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    ):
        return ""
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if isinstance(node, ast.AST):
        fields = (f"{k}={_text(v)}" for k, v in sorted(ast.iter_fields(node)) if v)
        return f"{type(node).__name__}({','.join(fields)})"
    return ascii(node)
