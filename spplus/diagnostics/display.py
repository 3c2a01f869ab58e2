"""Results that are a table and a few sentences."""

from abc import ABC, abstractmethod

import pandas as pd

from spplus.results.layout import Note, Summary, Table, number, significance


class Displayed(ABC):
    """A result that shows the same content as text in a terminal and as HTML in a notebook."""

    @abstractmethod
    def _content(self) -> tuple[str, pd.DataFrame, str]:
        """Return the title, the table and the sentences that go below the table."""

    def summary(self) -> Summary:
        """Return the result laid out for reading, which is also how it prints."""
        title, frame, sentences = self._content()
        return Summary([as_table(title, frame), Note(sentences)])

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def as_table(title: str, frame: pd.DataFrame) -> Table:
    rows = [
        [str(label), *map(_cell, frame.columns, values)] for label, *values in frame.itertuples()
    ]
    return Table(title, ["", *frame.columns], rows)


def _cell(heading: str, value: float) -> str:
    if heading == "p_value":
        return significance(value)[0]
    return str(value) if isinstance(value, int) else number(value, 4)
