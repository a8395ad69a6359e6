"""The Fokker–Planck solution, the instanton and the closed forms, side by side."""

import math
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from html import escape
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from fpsolver.allee.instanton import instanton
from fpsolver.allee.model import Allee
from fpsolver.allee.population import Population
from fpsolver.allee.prefactor import prefactor
from fpsolver.allee.theory import actions, strong
from fpsolver.allee.theory.validity import regimes
from fpsolver.analyses.solve import solve
from fpsolver.errors import InputError, RangeError
from fpsolver.models.base import Model, Real
from fpsolver.refinement.plan import checked_tol
from fpsolver.runtime.tracing import is_traced

_FORMS = {
    "white": actions.white_action,
    "short_correlated": actions.short_correlated_action,
    "adiabatic": actions.adiabatic_action,
    "weak_noise": actions.weak_noise_action,
    "strong_noise": strong.strong_noise_action,
}
_HEADER = ("", "ln τ", "∂ln τ/∂I", "∂ln τ/∂T", "")
_NARROWEST_NOTE = 20  # In fewer columns than this, a note reads better below its row.


class Row(NamedTuple):
    """One method's ln τ and its derivatives. What the method cannot give is NaN.

    `status` is "ok", "not converged" or "refused" for a numerical method, and "holds", "marginal"
    or "far outside" for a closed form. `note` gives the reason, the error or the small parameter.
    """

    log_tau: float
    dlog_tau_dI: float
    dlog_tau_dT: float
    status: str
    note: str


class Comparison(Mapping[str, Row]):
    """Rows by the name of their method. It prints as a table."""

    def __init__(self, model: Model, rows: dict[str, Row]) -> None:
        self.model, self._rows = model, rows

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
                number(row.dlog_tau_dI, 5),
                number(row.dlog_tau_dT, 5),
                row.note if row.status == "ok" else f"{_marked(row.status)}: {row.note}",
            )
            for name, row in self.items()
        ]

    def _title(self) -> str:
        if isinstance(self.model, Population):
            return f"{self.model!r}, which rescales to {self.model.rescaled()!r}"
        return repr(self.model)

    def text(self, width: int = sys.maxsize, spell: Callable[[str], str] = str) -> str:
        """The table, with notes broken between words to fit `width`. `spell` rewrites each cell."""

        def wrapped(text: str, first: str = "", rest: str = "") -> list[str]:
            return textwrap.wrap(
                text, width, initial_indent=first, subsequent_indent=rest, break_long_words=False
            )

        table = [tuple(map(spell, row)) for row in (_HEADER, *self._cells())]
        first, *widths = (max(len(row[k]) for row in table) for k in range(4))
        lines = [*wrapped(spell(self._title())), ""]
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
            sides = ("left", "right", "right", "right", "left")
            parts = (
                f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(line("td", cells) for cells in self._cells())
        return (
            f"<table><caption>{escape(self._title())}</caption>"
            f"<thead>{line('th', _HEADER)}</thead><tbody>{body}</tbody></table>"
        )


def _marked(status: str) -> str:
    return status if status in ("holds", "marginal") else status.upper()


def compare(model: Model, *, tol: float | None = None) -> Comparison:
    """ln τ and its derivatives in I and T, by every method, in the model's own unit of time.

    The rows are "pde", "instanton" (N·S̄), "asymptotic" (N·S̄ + ln C), and N times each closed form
    for S̄, by its name in `fp.theory.regimes`. A method that refuses the model keeps its row.

    Args:
        model: An `fp.Allee` or an `fp.Population`.
        tol: The absolute tolerance of the Fokker–Planck solve, in ln τ.

    Returns:
        An `fp.Comparison`, which prints as a table, and gives each row by its name.

    Examples:
        >>> table = fp.compare(fp.Allee(N=1e6, I=1, T=1))
        >>> table["pde"].status, round(table["instanton"].log_tau), table["white"].status
        ('refused', 387907, 'far outside')
    """
    if not isinstance(model, Allee | Population):
        raise InputError(
            f"compare needs fp.Allee or fp.Population, not {type(model).__name__}. "
            "For any other model, use solve and instanton."
        )
    if is_traced(model):
        raise InputError("compare makes a table, so call it outside jit, grad and vmap.")
    model.check()
    checked_tol(tol)
    allee = model.rescaled() if isinstance(model, Population) else model
    N, I, T = float(allee.N), float(allee.I), float(allee.T)
    rows = {
        "instanton": _attempt(_instanton, allee),
        "asymptotic": _attempt(_asymptotic, allee),
        **_closed_forms(N, I, T),
    }
    shift = math.log(model.delta) if isinstance(model, Population) else 0.0
    rows = {name: row._replace(log_tau=row.log_tau - shift) for name, row in rows.items()}
    # A Population ends at q = 0, which its rescaled model does not, so it is solved as it is.
    return Comparison(model, {"pde": _attempt(_pde, model, tol), **rows})


def _attempt(method: Callable[..., Row], *arguments: object) -> Row:
    try:
        return method(*arguments)
    except RangeError as error:
        return Row(math.nan, math.nan, math.nan, "refused", str(error))


def _numerical(result: PyTree, by_I: Real, by_T: Real, note: str) -> Row:
    status = "ok" if result.converged else "not converged"
    return Row(float(result.log_tau), float(by_I), float(by_T), status, note)


def _pde(model: Model, tol: float | None) -> Row:
    solution = solve(model, tol=tol)
    slopes = solution.gradient
    if isinstance(model, Population):
        slopes = {"I": 2 * slopes["D"] / model.K, "T": slopes["tau_c"] / model.delta}
    return _numerical(solution, slopes["I"], slopes["T"], f"± {float(solution.error):.1e}")


def _instanton(model: Allee) -> Row:
    path = instanton(model)
    by_I, by_T = (float(model.N) * float(path.gradient[name]) for name in "IT")
    return _numerical(path, by_I, by_T, "leading order in N, with no prefactor")


def _asymptotic(model: Allee) -> Row:
    slopes = jax.grad(lambda m: prefactor(m).log_tau)(model)
    note = "instanton with prefactor, asymptotic: off by O(1/N)"
    return _numerical(prefactor(model), slopes.I, slopes.T, note)


def _closed_forms(N: float, I: float, T: float) -> dict[str, Row]:
    rows = {}
    for name, regime in regimes(I, T).items():
        try:
            action, slopes = jax.value_and_grad(_FORMS[name], (0, 1))(I, T)
        except RangeError:
            action, slopes = math.nan, (math.nan, math.nan)
        values = N * np.array([action, *slopes])
        values[~np.isfinite(values)] = math.nan
        if name == "adiabatic" and I == T == 0:
            values[1] = math.nan  # I/T jumps from 0 to infinity here.
        status = "holds" if regime.holds else "far outside" if regime.far_outside else "marginal"
        note = f"{regime.formula} = {float(regime.small_parameter):.3g}"
        log_tau, by_I, by_T = values.tolist()
        rows[name] = Row(log_tau, by_I, by_T, status, note)
    return rows
