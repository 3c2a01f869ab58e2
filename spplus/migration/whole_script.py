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
    """The code for one call in Python, and how well its fit agrees with R's.

    A model that cannot be moved to Python has a `refusal` and no code.
    """

    name: str
    call: str
    code: list[str]
    agreement: Agreement | None = None
    refusal: str = ""
    notes: Sequence[str] = ()

    @property
    def is_extra(self) -> bool:
        """True if the call joins two of the script's fits as spatial+, and is not in the script."""
        return self.name.startswith("plus_")

    @property
    def is_near(self) -> bool:
        """True if the fit differs from R's only because R's fitter is approximate."""
        return self.agreement is not None and self.agreement.cause == APPROXIMATION

    def lines(self) -> list[str]:
        """Return the lines to print: the code, with R's call and the verdict as comments."""
        before = [textwrap.shorten(self.call, 3 * WIDTH), *self.notes]
        if self.agreement is None:
            return _wrapped([*before, f"NOT MOVED: {self.refusal}"] if self.refusal else before)
        after = self.agreement.conclusion() if self.agreement.agrees else str(self.agreement)
        return [*_wrapped(before), *self.code, *comments(after)]


def _wrapped(texts: Sequence[str]) -> list[str]:
    """Return the texts as lines of Python comments, wrapped to the script's width."""
    return comments("\n".join(textwrap.fill(text, WIDTH) for text in texts))


class Folder:
    """The folder in which the printed script finds its files. No file in it is ever replaced."""

    def __init__(self, chosen: Path | None, script: Path) -> None:
        names = (f"{script.stem}_data" + (f"_{n}" if n > 1 else "") for n in count(1))
        self.path = chosen or next(path for path in map(Path, names) if not os.path.lexists(path))
        self._written: dict[bytes, str] = {}
        self._is_new = not os.path.lexists(self.path)
        if not self._is_new and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give --folder the name of a folder.")

    def holding(self, source: Path, stem: str) -> str:
        """Copy a file into the folder, and return the copy's path. Equal files share one copy."""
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
    """Yield a verdict for each model, and after a spatial+ model another for both its stages."""
    earlier: list[Translated] = []
    with progress("Refitting", len(models)) as advance:
        for number, model in enumerate(models, start=1):
            name = f"fit_{number}"
            try:
                supported_formula(saved := model.saved())
                script = translate(saved, model.data(), model.env)
                if script.has_changed_columns:  # the fitter may have evaluated `data` differently
                    script = translate(saved, None, model.env)
            except SpplusError as error:
                yield Verdict(name, model.call, [], refusal=str(error))
            else:
                translated = Translated(saved, script, partial(folder.reading, model.data_file))
                yield _judged(name, model.call, model, translated, script, folder)
                if both := as_spatial_plus(translated, earlier):
                    title = f"{name} is spatial+, and this is both of its stages."
                    yield _two_stages(
                        _judged(f"plus_{number}", title, model, translated, both, folder)
                    )
                if translated.saved._is_linear:
                    earlier.append(translated)
            advance()


def _judged(
    name: str, call: str, model: Recorded, translated: Translated, script: Script, folder: Folder
) -> Verdict:
    """Refit a script, and return its code with the verdict, or the refusal if the fit fails."""
    try:
        with gathered() as warnings:
            agreement = refit(translated.saved, script)
    except SpplusError as error:
        return Verdict(name, call, [], refusal=str(error))
    path = folder.holding(model.needed_file, "model") if script.needs_saved else ""
    lines = script.lines(path, "" if script.is_on_frame else translated.reads_data(), name)
    notes = [*script.notes, *(f"Warning: {text}" for text in dict.fromkeys(map(str, warnings)))]
    return Verdict(name, call, lines, agreement, notes=notes)


def _two_stages(verdict: Verdict) -> Verdict:
    """Return the verdict on a call of spatial_plus if it agrees with R, or else only a note.

    The two stages have been moved separately, so a call that does not match them is just left out.
    """
    if verdict.agreement is not None and verdict.agreement.agrees:
        return verdict
    reason = verdict.refusal or "Its weights, its rows or its use of the residual differ."
    title = verdict.call.partition(" ")[0]
    return Verdict(
        verdict.name, f"{title} has a spatial residual, but is not spatial_plus. {reason}", []
    )
