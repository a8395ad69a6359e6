"""From a file of extinction times to the data of a fit."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fpsolver.errors import InputError
from fpsolver.inference import censoring
from fpsolver.inference.censoring import require_no_outcome
from fpsolver.inference.observations import Observations, observe
from fpsolver.inference.space import Space
from fpsolver.io.tables import Table, read_table

_DATA = "time", "censored"
_ENDED_TOGETHER = 3  # This number of equal longest times is no accident of rounding.


class DataFile(NamedTuple):
    """A file, with the values of `--event` and `--ignore`."""

    path: Path
    event: str | None = None
    ignore: Sequence[str] = ()

    def read(self, parameters: Sequence[str]) -> Table:
        """The table, in which any of these parameters may be a column."""
        named = [*self.ignore, *([censoring.event_column(self.event)] if self.event else [])]
        expected = list(dict.fromkeys([*_DATA, *parameters]))
        return read_table(self.path, expected, as_labels=named, unnamed="time")

    def observations(self, table: Table, space: Space) -> tuple[Observations, list[str]]:
        """The checked data, and the columns that were neither used nor named."""
        named = [censoring.label_called(table, name, "--ignore") for name in self.ignore]
        times, censored = censoring.times_and_censored(table, self.event)
        if self.event is not None:
            column = censoring.event_column(self.event)
            named.append(censoring.label_called(table, column, "--event"))
        data = observe(space, times, censored, conditions(table), table.where)
        unused = [title for title in table.labels if title not in named]
        require_no_outcome(table, unused, data, stated=censored is not None)
        longest = data.times.max()
        if censored is None and (count := np.sum(data.times == longest)) >= _ENDED_TOGETHER:
            warnings.warn(
                f"{count} times equal the longest, {longest:g}, and all count as extinctions. If "
                "the experiment ended then, add a column censored with 1 for each survivor.",
                stacklevel=1,
            )
        return data, unused


def conditions(table: Table) -> dict[str, np.ndarray]:
    """The columns that are parameters."""
    return {name: table.numbers(name) for name in table.names if name not in _DATA}


def report_overrides(table: Table, flags: Mapping[str, float]) -> None:
    """Warn of each column that takes the place of a value on the command line.

    A heading in another case is refused instead, since n is as likely to be a count as to be N.
    """
    for name, column in conditions(table).items():
        given = "V" if name == "I" and "V" in flags else name
        if given in flags and (given != name or np.any(column != flags[name])):
            heading = table.heading(name)
            both = (
                f"{given} is {flags[given]:g} on the command line, and the column {heading} of "
                f"{table.path}"
            )
            if heading != name:
                raise InputError(
                    f"{both} may mean something else. Call it {name} to use it, or add "
                    f"--ignore {heading}."
                )
            warnings.warn(
                f"{both} overrides that. To use {flags[given]:g}, add --ignore {heading}.",
                stacklevel=1,
            )
