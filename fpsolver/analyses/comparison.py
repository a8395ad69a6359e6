"""The Fokker–Planck solution, the action, and the action with its prefactor, side by side."""

import math
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple, Protocol, runtime_checkable

import jax
from jaxtyping import PyTree

from fpsolver.analyses.solve import solve
from fpsolver.errors import InputError
from fpsolver.models.base import Model, Real
from fpsolver.models.checks import require_exit
from fpsolver.models.jumps import JumpProcess
from fpsolver.paths.instanton import instanton
from fpsolver.paths.prefactor import prefactor
from fpsolver.refinement.plan import checked_tol
from fpsolver.runtime.tracing import is_traced

_NARROWEST_NOTE = 20  # In fewer columns than this, a note reads better below its row.


class Row(NamedTuple):
    """One method's ln τ and its derivatives. What the method cannot give is NaN.

    The derivatives are by the parameters I and T, and `Comparison.gradients` has any others.
    `status` is "ok", "not converged" or "refused" for a numerical method, and "holds", "marginal"
    or "far outside" for a closed form. `note` gives the reason, the error or the small parameter.
    """

    log_tau: float
    dlog_tau_dI: float
    dlog_tau_dT: float
    status: str
    note: str


class Comparison(Mapping[str, Row]):
    """Rows by the name of their method. It prints as a table.

    Attributes:
        model: What was compared.
        gradients: For each row, the derivatives of its ln τ that the table shows, by parameter.
    """

    def __init__(
        self,
        model: Model,
        rows: dict[str, Row],
        gradients: dict[str, dict[str, float]] | None = None,
        title: str = "",
    ) -> None:
        self.model, self._rows, self._title = model, rows, title or repr(model)
        self.gradients = gradients or {
            name: {"I": row.dlog_tau_dI, "T": row.dlog_tau_dT} for name, row in rows.items()
        }
        self._header = "", "ln τ", *(f"∂ln τ/∂{name}" for name in self.gradients["pde"]), ""

    def __getitem__(self, name: str) -> Row:
        if name not in self._rows:
            raise KeyError(f"There is no row {name!r}. The rows are {', '.join(self)}.")
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self) -> list[tuple[str, ...]]:
        def number(value: float, digits: int) -> str:
            return "–" if math.isnan(value) else f"{value + 0:.{digits}g}"

        return [
            (
                name,
                number(row.log_tau, 6 if abs(row.log_tau) < 100 else 9),
                *(number(slope, 5) for slope in self.gradients[name].values()),
                row.note if row.status == "ok" else f"{_marked(row.status)}: {row.note}",
            )
            for name, row in self.items()
        ]

    def text(self, width: int = sys.maxsize, spell: Callable[[str], str] = str) -> str:
        """The table, with notes broken between words to fit `width`. `spell` rewrites each cell."""

        def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
            return textwrap.wrap(
                text, width, initial_indent=first, subsequent_indent=rest, break_long_words=False
            )

        table = [tuple(map(spell, row)) for row in (self._header, *self._cells())]
        first, *widths = (max(len(row[k]) for row in table) for k in range(len(table[0]) - 1))
        lines = [*wrapped(spell(self._title)), ""]
        for name, *numbers, note in table:
            row = "   ".join([name.ljust(first), *map(str.rjust, numbers, widths), ""])
            if note and width - len(row) >= _NARROWEST_NOTE:
                lines += wrapped(note, row, " " * len(row))
            else:
                lines += [row.rstrip(), *wrapped(note, "    ", "    ")]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        def line(tag: str, cells: tuple[str, ...]) -> str:
            sides = "left", *["right"] * (len(cells) - 2), "left"
            parts = (
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(line("td", cells) for cells in self._cells())
        return (
            f"<table><caption>{escape(self._title)}</caption>"
            f"<thead>{line('th', self._header)}</thead><tbody>{body}</tbody></table>"
        )


@runtime_checkable
class _HasOwnRows(Protocol):
    """A built-in model with closed forms to compare."""

    def _comparison(self, tol: float | None) -> Comparison: ...


def _marked(status: str) -> str:
    return status if status in ("holds", "marginal") else status.upper()


def compare(model: Model, *, tol: float | None = None) -> Comparison:
    """ln τ and its derivatives by every method, in the model's own unit of time.

    The rows are "pde" from `fp.solve`, "instanton" for the action alone, and "asymptotic" for the
    action with its prefactor. A method that refuses the model keeps its row, with the reason. The
    Allee model also has N times each closed form for S̄, by its name in `fp.theory.regimes`, and
    its derivatives are those in I and T. For a jump process, "pde" is exact, and the other rows
    are those of its diffusion limit, which has the row "diffusion".

    Args:
        model: A model in which something absorbs.
        tol: The absolute tolerance of the Fokker–Planck solve, in ln τ.

    Returns:
        An `fp.Comparison`, which prints as a table, and gives each row by its name.

    Examples:
        >>> table = fp.compare(fp.Allee(N=10, I=1, T=1))
        >>> [round(table[row].log_tau, 2) for row in ("pde", "instanton", "asymptotic")]
        [5.48, 3.88, 5.42]
    """
    require_exit(model)
    if is_traced(model):
        raise InputError("compare makes a table, so call it outside jit, grad and vmap.")
    model.check()
    checked_tol(tol)
    if isinstance(model, _HasOwnRows):
        return model._comparison(tol)
    entries, names = {"pde": by_solve(model, tol)}, list(model.parameters())
    smooth = model.to_sde() if isinstance(model, JumpProcess) else model
    if smooth is not model:
        entries["diffusion"] = by_solve(smooth, tol)
    entries |= by_weak_noise(smooth, names)
    rows = {name: entry.row() for name, entry in entries.items()}
    return Comparison(model, rows, {name: entry.gradient for name, entry in entries.items()})


class Entry(NamedTuple):
    """A row with all its derivatives."""

    log_tau: float
    gradient: dict[str, float]
    status: str
    note: str

    def row(self) -> Row:
        by_I, by_T = (self.gradient.get(name, math.nan) for name in "IT")
        return Row(self.log_tau, by_I, by_T, self.status, self.note)


def _attempt(
    names: Sequence[str], method: Callable[[], tuple[PyTree, Mapping[str, Real], str]]
) -> Entry:
    try:
        result, slopes, note = method()
    except InputError as error:
        return Entry(math.nan, dict.fromkeys(names, math.nan), "refused", str(error))
    status = "ok" if result.converged else "not converged"
    return Entry(float(result.log_tau), {name: float(slopes[name]) for name in names}, status, note)


def by_solve(model: Model, tol: float | None) -> Entry:
    def solved() -> tuple[PyTree, Mapping[str, Real], str]:
        found = solve(model, tol=tol)
        note = f"± {float(found.error):.1e}" + ", by the series" * (found.method == "series")
        return found, found.gradient, note

    return _attempt(list(model.parameters()), solved)


def by_weak_noise(model: Model, names: Sequence[str]) -> dict[str, Entry]:
    def with_slopes(method: Callable[[Model], PyTree], note: str) -> Entry:
        def log_tau(values: dict[str, Real]) -> tuple[Real, PyTree]:
            found = method(model.with_parameters(values))
            return found.log_tau, found

        def run() -> tuple[PyTree, Mapping[str, Real], str]:
            values = {name: model.parameters()[name] for name in names}
            slopes, result = jax.grad(log_tau, has_aux=True)(values)
            return result, slopes, note

        return _attempt(names, run)

    return {
        "instanton": with_slopes(instanton, "the action alone, with no prefactor"),
        "asymptotic": with_slopes(
            prefactor, "action and prefactor, off by a term of the noise's order"
        ),
    }
