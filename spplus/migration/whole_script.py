"""The move of a whole R script: each of its fits, and each call on one, in the script's order."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from spplus.agreement.bam import NEAR
from spplus.errors import SpplusError
from spplus.errors.refusals import Refused
from spplus.errors.withholding import gathered
from spplus.matrices.threads import progress
from spplus.migration.call import supported_formula
from spplus.migration.figures import FIGURES
from spplus.migration.folder import Folder
from spplus.migration.names import ModelName, identifier, last_uses, model_names, models_used
from spplus.migration.printing import Outcome, Verdict
from spplus.migration.recording import Record, Recorded, Use
from spplus.migration.running import run
from spplus.migration.script import Script, Written, literal
from spplus.migration.translate import translate
from spplus.migration.two_stages import Translated, as_spatial_plus
from spplus.migration.use_checks import Gap, Moved
from spplus.migration.uses import USES, ModelCall, Python
from spplus.migration.verdict import verdict_on
from spplus.tables.read import read_table

_OPEN_FIGURES = 20  # beyond which matplotlib warns


def verdicts(calls: Sequence[Recorded | Use], folder: Folder) -> list[Verdict]:
    """Return a verdict for each call, and after a spatial+ model another for both its stages."""
    return _Mover(calls, folder).all_verdicts()


class _Mover:
    """The writer of a script's Python, which knows what each of its variables holds so far."""

    def __init__(self, calls: Sequence[Recorded | Use], folder: Folder) -> None:
        self._calls, self._folder, self._used = calls, folder, models_used(calls)
        self._last_use = last_uses(calls, self._used)
        self._names = model_names(calls, self._last_use)
        self._of_models = {name.variable for name in self._names.values()}
        self._moved: dict[Recorded | None, tuple[Moved, Verdict]] = {}
        self._linear: list[Translated] = []
        self._tables: dict[str, Path] = {}  # the file that each variable holds
        self._dicts: set[str] = set()
        self._figures = 0

    def all_verdicts(self) -> list[Verdict]:
        found = []
        with progress("Refitting", len(self._calls)) as advance:
            for place, call in enumerate(self._calls):
                verdict, *extra = (
                    self._fit(call) if isinstance(call, Recorded) else [self._use(call)]
                )
                verdict.lines, verdict.is_whole = call.lines, call.is_whole
                found += [verdict, *extra]
                self._moved = {m: v for m, v in self._moved.items() if self._last_use[m] > place}
                advance()
        return found

    def _fit(self, model: Recorded) -> list[Verdict]:
        name = self._names[model]
        try:
            supported_formula(saved := model.saved())
            script = translate(saved, model.data(), model.env)
            if script.has_changed_columns:  # the fitter may have evaluated `data` differently
                script = translate(saved, None, model.env)
            translated = Translated(saved, script, partial(self._reading, model))
            moved, notes = _refitted(name, translated, script)
        except SpplusError as error:
            return [Verdict(str(name), model.call, [], Outcome.NOT_MOVED, refusal=str(error))]
        found = [
            Verdict.of_fit(str(name), model.call, self._code(model, moved), moved.agreement, notes)
        ]
        self._moved[model] = moved, found[0]
        if both := as_spatial_plus(translated, self._linear):
            found.append(replace(self._two_stages(model, translated, both), is_extra=True))
        self._linear += [translated] * saved._is_linear
        return found

    def _two_stages(self, model: Recorded, translated: Translated, script: Script) -> Verdict:
        """Return the verdict on a call of spatial_plus if it agrees with R, or else only a note.

        The two stages have been moved separately, so a call that does not match them is left out.
        """
        second = self._names[model]
        name = ModelName(identifier(f"{second.word}_plus", self._of_models))
        reason = "Its weights, its rows or its use of the residual differ."
        try:
            moved, notes = _refitted(name, translated, script)
            if moved.agreement.agrees:
                title = f"{second} is spatial+, and this is both of its stages."
                return Verdict.of_fit(
                    str(name), title, self._code(model, moved), moved.agreement, notes
                )
        except SpplusError as error:
            reason = str(error)
        title = f"{second} has a spatial residual, but is not spatial_plus. {reason}"
        return Verdict(str(name), title, [], Outcome.UNCHECKED)

    def _code(self, model: Recorded, moved: Moved) -> list[str]:
        """Return the lines that read a model's table if need be, and fit the model."""
        script, name, lines = moved.script, moved.name, []
        if name.keys and name.variable not in self._dicts:
            self._dicts.add(name.variable)
            lines.append(f"{name.variable} = {{}}")
        needed = f"{name.word}_frame"
        path = self._folder.holding(model.needed_file, needed) if script.needs_saved else ""
        if not (script.is_on_frame or script.steps):
            lines += script.reading_saved(path)
            script.table_name = self._table(model, lines, "data")
            return [*lines, *script.call(str(name))]
        self._tables.pop("data", None)
        return [
            *lines,
            *script.lines(path, "" if script.is_on_frame else self._reading(model), str(name)),
        ]

    def _reading(self, record: Record, unnamed: str = "data") -> str:
        assert record.data_file is not None
        return self._folder.reading(record.data_file, identifier(record.table_name or unnamed))

    def _table(self, record: Record, lines: list[str], unnamed: str) -> str:
        """Return the variable of a call's table, with a line that reads it if need be."""
        name = identifier(record.table_name or unnamed, self._of_models)
        if record.data_file and self._tables.get(name) != record.data_file:
            self._tables[name] = record.data_file
            lines.append(f"{name} = {self._reading(record, unnamed)}")
        return name

    def _use(self, use: Use) -> Verdict:
        verdict = Verdict(use.function, use.call, [], Outcome.NOT_MOVED, is_fit=False)
        if not all(model in self._moved for model in self._used[use]):
            is_fitted = None not in self._used[use]
            reason = (
                "Its model was not moved." if is_fitted else "This script did not fit its model."
            )
            return replace(verdict, refusal=reason)
        models, tables = [self._moved[model][0] for model in self._used[use]], dict(self._tables)
        try:
            with gathered() as warnings:
                call = self._call(use, models, verdict.code)
                python = self._translated(call, self._moved[self._used[use][0]][1])
                verdict.outcome, judgement = _judged([*python.gaps], models)
        except Exception as error:  # a fault in one call must not lose the rest of the script
            self._tables = tables
            fault = f"spplus met a fault, {error!r}. Please report it."
            return replace(
                verdict, code=[], refusal=str(error) if isinstance(error, SpplusError) else fault
            )
        verdict.code += self._statements(call, python)
        verdict.notes = [" ".join([judgement, *python.notes]), *_as_notes(warnings)]
        return verdict

    def _call(self, use: Use, models: Sequence[Moved], lines: list[str]) -> ModelCall:
        if use.data_file is None:
            return ModelCall(use, models, None, "")
        if use.function != "raster":
            table = Written(read_table(use.data_file), self._table(use, lines, "new_rows"))
            return ModelCall(use, models, table, "")
        path = self._folder.holding(use.data_file, identifier(use.table_name), ".tif")
        stem = identifier("_".join(use.target) or f"{models[0].name.word}_predicted")
        raster = Written(use.data_file, literal(path).text)
        return ModelCall(use, models, raster, self._folder.unused(stem, ".tif"))

    def _translated(self, call: ModelCall, of_fit: Verdict) -> Python:
        """Translate a call. If it needs an `allow=`, that goes into its model's call."""
        model = call.model
        while True:
            try:
                return (USES | FIGURES)[call.use.function](call)
            except Refused as refusal:
                if refusal.name in model.script.values().get("allow", ()):
                    raise
                before = len(model.script.call(""))
                model.script.allow(refusal)
                model.fit = run(model.script)
                of_fit.code[-before:] = model.script.call(str(model.name))

    def _statements(self, call: ModelCall, python: Python) -> list[str]:
        """Return the statements that assign, print or save what a call gives."""
        use, text, lines = call.use, python.text, []
        stem = f"{call.model.name.word}_{python.word}"
        is_drawn = python.figure is not None
        if python.word == "predicted" and (column := _new_column(call)):
            return [f"{column} = {text}"]
        if python.shown and (
            use.target or is_drawn or (not use.is_whole and python.word in _BY_ROW)
        ):
            name = identifier("_".join(use.target) or stem, self._of_models)
            self._tables.pop(name, None)
            lines, text = [f"{name} = {text}"], name
            lines += [f"print({name})"] * is_drawn
        elif not is_drawn:
            lines = [f"print({text})" if python.shown else text]
        if is_drawn:
            self._figures += 1
            path = literal(self._folder.unused(stem, ".png")).text
            lines.append(f"{text}{python.figure}.savefig({path})")
            lines += ['plt.close("all")'] * (self._figures % _OPEN_FIGURES == 0)
        return lines


_BY_ROW = (
    "predicted",
    "terms",
    "matrix",
    "fitted",
    "residuals",
    "covariance",
    "coefficients",
    "smooths",
)


def _refitted(name: ModelName, translated: Translated, script: Script) -> tuple[Moved, list[str]]:
    """Make a script's call, and return the model with the notes to print before it."""
    with gathered() as warnings:
        fit = run(script)
        agreement = verdict_on(fit, translated.saved, script)
    notes = [*script.notes, *_as_notes(warnings)]
    return Moved(name, fit, translated.saved, script, agreement), notes


def _as_notes(warnings: Sequence[object]) -> list[str]:
    return [f"Warning: {text}" for text in dict.fromkeys(map(str, warnings))]


def _new_column(call: ModelCall) -> str | None:
    """Return the text of the column that R assigned a prediction to, if it is new to the table."""
    use, table = call.use, call.data
    if not (table and use.target[1:] and use.target[0] == use.table_name):
        return None
    is_one_column = not call.option("se.fit") and len(call.in_r()) == len(table.value)
    is_new = use.target[1] not in table.value
    return f"{table.text}[{literal(use.target[1]).text}]" if is_one_column and is_new else None


def _judged(gaps: Sequence[Gap], models: Sequence[Moved]) -> tuple[Outcome, str]:
    """Return the outcome of a call's comparisons with R, and a sentence that gives it."""
    if not gaps:
        return Outcome.UNCHECKED, "It has no number that can be compared with R's."
    if not (failed := [gap for gap in gaps if not gap.agrees(models)]):
        what = (
            "The model's smooths agree" if gaps[-1].quantity == "smooths" else "Its numbers agree"
        )
        return Outcome.AGREES, f"{what} with R's."
    worst = max(failed, key=lambda gap: (gap.unit == "std. errors", gap.size))
    size = f"{worst.quantity} by up to {worst.size:.2g} ({worst.unit})"
    is_far = math.isinf(worst.size) or (worst.unit == "std. errors" and worst.size > NEAR)
    if is_far or all(model.is_exact for model in models):
        return Outcome.DISAGREES, f"It DISAGREES with R, in {size}."
    return Outcome.NEAR, f"The fit is not exactly R's, so this is only NEAR: it differs in {size}."
