"""Steps that make the user's table into the one that the R script fitted."""

import numpy as np
import pandas as pd

from spplus.errors import InputError
from spplus.formula.evaluator import FACTOR_FUNCTIONS
from spplus.migration.cells import difference, labels_of
from spplus.migration.dates import date_as_numbers, is_date, saved_column
from spplus.migration.saved import SavedGam
from spplus.migration.script import Script, Written, literal
from spplus.tables.cells import is_number
from spplus.tables.dates import look_like_dates
from spplus.tables.levels import collate, contrasts_of, level_label

_LEVELS_WORTH_PRINTING = 12
_RESIDUAL = " If it is a covariate's spatial residual, `migrate SCRIPT.R --run` gives both stages."


def match_data(saved: SavedGam, script: Script, names: list[str]) -> None:
    """Keep the rows that R kept, and redo what the script did to the named columns."""
    unread_dates = _convert_dates(saved, script, names)
    rows, frame = saved.rows_of(script.data), saved.frame
    own = [name for name in names if name in rows and name not in unread_dates]
    borrowed, renamed = [], {}
    for name in (name for name in names if name not in rows and name in frame):
        twins = (str(source) for source, values in rows.items() if _is_same(values, frame[name]))
        if source := next(twins, None):
            renamed[name] = source
            continue
        borrowed.append(name)
        script.notes.append(
            f"`{name}` is not in the data, and was taken from the saved model."
            + _RESIDUAL * bool(name != names[0] and _is_like_residual(frame[name]))
        )
    for name, source in renamed.items():
        script.set_column(name, Written(script.data[source], f"data[{literal(source).text}]"))
        rows, own = saved.rows_of(script.data), [*own, name]
    factors = {}
    for name in own:
        if (label := _label_in(frame, name)) is None:
            continue
        differs = difference(rows[name], frame[label])
        if differs and label == name and _is_relabelled(rows[name], frame[name]):
            borrowed.append(name)
            script.notes.append(f"`{name}` takes its labels from the saved model: {differs}.")
        elif differs:
            script.has_changed_columns = True
            script.notes.append(
                f"`{name}` is not the column that R fitted: {differs}. Either the R script "
                "changed it, or these are other data. With no DATA, R's own column is used."
            )
        elif label == name and _has_other_contrasts(rows[name], frame[name]):
            borrowed.append(name)
        elif _needs_levels(rows[name], frame[label], is_in_call=label != name) or (
            label == name and _is_text_in_doubt(rows[name], frame[name], name == names[0])
        ):
            factors[name] = frame[label].dtype
    borrowed += [n for n in factors if n in frame and frame[n].nunique() > _LEVELS_WORTH_PRINTING]

    arguments = [name for name in ("weights", "offset") if f"({name})" in frame]
    sources = {name: _column_that_gave(name, saved, rows) for name in arguments}
    is_by_row = bool(borrowed or unread_dates) or None in sources.values()
    complete = script.data.dropna(subset=[*own, *filter(None, sources.values())])
    if rows is not script.data and (is_by_row or not complete.index.equals(rows.index)):
        script.steps.append(f"data = {script.from_saved(rows, 'rows_of(data)').text}")
        script.data = rows

    for name in borrowed:
        script.set_column(name, _saved_column(name, saved, script))
    for name, label in unread_dates.items():
        script.set_column(name, _saved_column(label, saved, script))
    for name in [name for name in factors if name not in borrowed]:
        script.set_column(name, _with_levels(script.data[name], factors[name]))
    for name, source in sources.items():
        column = literal(source) if source else _saved_column(f"({name})", saved, script)
        script.arguments[name] = column


def _convert_dates(saved: SavedGam, script: Script, names: list[str]) -> dict[str, str]:
    """Make dates R's numbers. Returns those that only the saved model has, with their labels."""
    unread = {}
    for name in names:
        if name not in script.data or not is_date(saved, name, script.data[name]):
            continue
        if numbers := date_as_numbers(saved, script, name):
            script.set_column(name, numbers)
            continue
        problem = f"`{name}` does not give R's numbers as ISO dates, or as times in UTC"
        if (label := saved_column(saved, name)) is None:
            raise InputError(f'{problem}. Give the table as R has it: saveRDS(data, "data.rds").')
        script.notes.append(f"{problem}, so they were taken from the saved model.")
        unread[name] = label
    return unread


def _label_in(frame: pd.DataFrame, name: str) -> str | None:
    """Of a column in the model frame, which may hold only factor() of it."""
    labels = (name, *(f"{function}({name})" for function in FACTOR_FUNCTIONS))
    return next((label for label in labels if label in frame), None)


def _is_same(ours: pd.Series, theirs: pd.Series) -> bool:
    """The first rows settle it for most columns."""
    return not difference(ours[:20], theirs[:20]) and not difference(ours, theirs)


def _is_like_residual(values: pd.Series) -> bool:
    return (
        values.dtype.kind == "f"
        and abs(values.mean()) < 0.1 * values.std()
        and not np.isclose(values.std(), 1)
    )


def _is_relabelled(ours: pd.Series, theirs: pd.Series) -> bool:
    """Whether R's column is a factor of the same groups under other names."""
    pairs = set(zip(labels_of(ours), labels_of(theirs), strict=True))
    is_one_to_one = len(pairs) == ours.nunique() == theirs.nunique()
    return isinstance(theirs.dtype, pd.CategoricalDtype) and is_one_to_one


def _has_other_contrasts(ours: pd.Series, theirs: pd.Series) -> bool:
    return contrasts_of(ours.array) != contrasts_of(theirs.array)


def _needs_levels(ours: pd.Series, theirs: pd.Series, *, is_in_call: bool) -> bool:
    """Whether R's factor is not the one that spplus would make of the column by itself."""
    if not isinstance(theirs.dtype, pd.CategoricalDtype):
        return False
    if isinstance(ours.dtype, pd.CategoricalDtype):
        order, is_ordered = list(map(level_label, ours.cat.categories)), ours.cat.ordered
    elif ours.dtype.kind in "iufb":
        if not is_in_call:
            return True
        order, is_ordered = list(map(level_label, np.unique(ours.dropna()))), False
    else:
        order, is_ordered = collate(set(labels_of(ours))), False
    levels = list(theirs.cat.categories)
    return [level for level in order if level in levels] != levels or (
        is_ordered != theirs.cat.ordered
        and not str(theirs.name).startswith(("ordered(", "as.ordered("))
    )


def _is_text_in_doubt(ours: pd.Series, theirs: pd.Series, is_response: bool) -> bool:
    """Whether R had a factor where text would be refused: as a response, or dates, or numbers."""
    if not isinstance(theirs.dtype, pd.CategoricalDtype) or ours.dtype == "category":
        return False
    labels = list(map(str, theirs.cat.categories))
    return is_response or look_like_dates(labels) or all(map(is_number, labels))


def _with_levels(column: pd.Series, dtype: pd.CategoricalDtype) -> Written:
    values = {level_label(value): value for value in column.dropna().unique().tolist()}
    levels = literal([values.get(level, level) for level in dtype.categories])
    ordered = ", ordered=True" if dtype.ordered else ""
    return Written(
        pd.Categorical(column, levels.value, ordered=dtype.ordered),
        f"pd.Categorical(data[{literal(column.name).text}], {levels.text}{ordered})",
    )


def _saved_column(name: str, saved: SavedGam, script: Script) -> Written:
    return script.from_saved(saved.frame[name].values, f"frame[{literal(name).text}].values")


def _column_that_gave(argument: str, saved: SavedGam, rows: pd.DataFrame) -> str | None:
    """The data's column that the call named as its weights or offset, if it named one."""
    name = saved._model["call"][argument].first
    is_column = isinstance(name, str) and name in rows
    return name if is_column and not difference(rows[name], saved.frame[f"({argument})"]) else None
