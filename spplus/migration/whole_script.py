"""All the models of an R script as one Python script, with a verdict on each."""

import hashlib
import os
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

from spplus.agreement import Agreement
from spplus.agreement.result import APPROXIMATION
from spplus.errors import InputError, SpplusError
from spplus.errors.withholding import gathered
from spplus.matrices.threads import progress
from spplus.migration.call import supported_formula
from spplus.migration.recording import Recorded
from spplus.migration.script import WIDTH, Script, comments, literal
from spplus.migration.translate import refit, translate
from spplus.migration.two_stages import Translated, as_spatial_plus
from spplus.tables.write import write_files


@dataclass(frozen=True, eq=False)
class Verdict:
    """On one call in Python. A model that cannot be moved has the `refusal` and no code."""

    name: str
    call: str
    code: list[str]
    agreement: Agreement | None = None
    refusal: str = ""
    notes: Sequence[str] = ()

    @property
    def is_extra(self) -> bool:
        """Whether it joins two of the script's fits, and is none itself."""
        return self.name.startswith("plus_")

    @property
    def is_near(self) -> bool:
        return self.agreement is not None and self.agreement.cause == APPROXIMATION

    def lines(self) -> list[str]:
        before = [textwrap.shorten(self.call, 3 * WIDTH), *self.notes]
        if self.agreement is None:
            return _wrapped([*before, *[f"NOT MOVED: {self.refusal}"] * bool(self.refusal)])
        after = self.agreement.conclusion() if self.agreement.agrees else str(self.agreement)
        return [*_wrapped(before), *self.code, *comments(after)]


def _wrapped(texts: Sequence[str]) -> list[str]:
    return comments("\n".join(textwrap.fill(text, WIDTH) for text in texts))


class Folder:
    """Where the printed script finds its files. Nothing in it is ever replaced."""

    def __init__(self, given: Path | None, script: Path) -> None:
        names = (f"{script.stem}_data{f'_{n}' * (n > 1)}" for n in count(1))
        self.path = given or next(path for path in map(Path, names) if not os.path.lexists(path))
        self._written: dict[bytes, str] = {}
        self._is_new = not os.path.lexists(self.path)
        if not self._is_new and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give --folder the name of a folder.")

    def holding(self, source: Path, stem: str) -> str:
        """The path of a copy of this file. Models of the same data share one."""
        key = hashlib.sha256(content := source.read_bytes()).digest()
        if key not in self._written:
            self.path.mkdir(parents=True, exist_ok=True)
            paths = (self.path / f"{stem}_{n}.rds" for n in count(1))
            target = next(path for path in paths if not os.path.lexists(path))
            write_files({target: content}, [], force=False)
            self._written[key] = target.as_posix()
        return self._written[key]

    def reading(self, table: Path) -> str:
        """Return the Python that reads a copy of this table."""
        return f"spplus.read_table({literal(self.holding(table, 'data')).text})"

    def clear(self) -> None:
        """Remove what this run has written."""
        for path in self._written.values():
            os.unlink(path)
        if self._is_new and self._written:
            with suppress(OSError):
                self.path.rmdir()

    @property
    def is_used(self) -> bool:
        return bool(self._written)


def verdicts(models: Sequence[Recorded], folder: Folder) -> Iterator[Verdict]:
    """One for each model, and after it one for its two stages together if it is spatial+."""
    earlier: list[Translated] = []
    with progress("Refitting", len(models)) as advance:
        for number, model in enumerate(models, start=1):
            name = f"fit_{number}"
            try:
                supported_formula(saved := model.saved())
                script = translate(saved, model.data(), model.env)
                if script.has_changed_columns:  # a fitter may evaluate `data` anew, and get others
                    script = translate(saved, None, model.env)
            except SpplusError as error:
                yield Verdict(name, model.call, [], refusal=str(error))
            else:
                own = Translated(saved, script, partial(folder.reading, model.data_file))
                yield _judged(name, model.call, model, own, script, folder)
                if both := as_spatial_plus(own, earlier):
                    title = f"{name} is spatial+, and this is both of its stages."
                    yield _two_stages(_judged(f"plus_{number}", title, model, own, both, folder))
                earlier += [own] * own.saved._is_linear
            advance()


def _judged(
    name: str, call: str, model: Recorded, own: Translated, script: Script, folder: Folder
) -> Verdict:
    try:
        with gathered() as warnings:
            agreement = refit(own.saved, script)
    except SpplusError as error:
        return Verdict(name, call, [], refusal=str(error))
    path = folder.holding(model.needed_file, "model") if script.needs_saved else ""
    lines = script.lines(path, "" if script.is_on_frame else own.reads_data(), name)
    notes = [*script.notes, *(f"Warning: {text}" for text in dict.fromkeys(map(str, warnings)))]
    return Verdict(name, call, lines, agreement, notes=notes)


def _two_stages(verdict: Verdict) -> Verdict:
    """The models stand by themselves, so a call that does not match them is only left out."""
    if verdict.agreement is not None and verdict.agreement.agrees:
        return verdict
    reason = verdict.refusal or "Its weights, its rows or its use of the residual differ."
    title = verdict.call.partition(" ")[0]
    return Verdict(
        verdict.name, f"{title} has a spatial residual, but is not spatial_plus. {reason}", []
    )
