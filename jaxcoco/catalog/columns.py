"""Choosing and cleaning the columns of an application's table, with a note of every change."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcoco.errors import InputError
from jaxcoco.io.tables import find_column, in_time_order, is_text, numeric_columns, read_table

MOST_MISSING = 0.1  # of a column that was not asked for by name
MOST_CATEGORIES = 50
CLIP = 4  # standard deviations; outliers would otherwise set the constants


def shipped(name: str) -> pd.DataFrame:
    return read_table(Path(__file__).parent / "data" / name)


def _names(columns: Any) -> list[Hashable]:
    return [columns] if isinstance(columns, str | int) else list(columns)


class Table:
    """A path, a DataFrame or an array. Columns are handed out once; `complete` then drops gaps."""

    def __init__(self, data: Any, exclude: Any = ()) -> None:
        if isinstance(data, str | os.PathLike):
            frame = read_table(data)
        elif isinstance(data, pd.DataFrame | pd.Series):
            frame = in_time_order(pd.DataFrame(data) if isinstance(data, pd.Series) else data)
        else:
            try:
                frame = pd.DataFrame(data if isinstance(data, dict) else np.asarray(data))
            except ValueError as error:
                raise InputError(f"data must be a table of rows and columns: {error}") from None
            frame = frame if isinstance(data, dict) else frame.rename(columns=lambda i: str(i + 1))
        if frame.empty:
            raise InputError("the table is empty")
        if frame.columns.has_duplicates:
            raise InputError(
                f"the table has two columns called {frame.columns[frame.columns.duplicated()][0]!r}"
            )
        self.frame, self.notes = frame, list(frame.attrs.get("notes", []))
        original = (
            data.index if isinstance(data, pd.DataFrame | pd.Series) else frame.index.sort_values()
        )
        self.reordered = not frame.index.equals(original)
        self.used = {find_column(frame, name) for name in _names(exclude)}

    def place(self, row: Any) -> str:
        return f"{'line' if self.frame.index.name == 'line' else 'row'} {row}"

    def column(self, role: str, choice: Any) -> pd.Series:
        """One column by its name, or the values themselves."""
        if choice is None:
            known = ", ".join(map(str, self.frame.columns[:12])) + ", ..." * (
                self.frame.shape[1] > 12
            )
            raise InputError(
                f"say which column is the {role}, with {role}= or --{role}; the table has {known}"
            )
        if np.ndim(choice) == 0:
            label = find_column(self.frame, choice)
            self.used.add(label)
            series = self.frame[label]
        elif np.shape(choice) != (len(self.frame),):
            raise InputError(
                f"{role} has the shape {np.shape(choice)}, but the table has {len(self.frame)} rows"
            )
        elif (
            isinstance(choice, pd.Series)
            and choice.index.is_unique
            and choice.index.isin(self.frame.index).all()
        ):
            series = choice.reindex(self.frame.index).rename(role)
        elif self.reordered:
            raise InputError(
                f"the rows were put in time order, so give {role} as a column of the table"
            )
        else:
            series = pd.Series(np.asarray(choice), self.frame.index, name=role)
        return (
            series
            if is_text(series)
            else numeric_columns(series.to_frame(), [series.name]).iloc[:, 0]
        )

    def number(self, role: str, choice: Any) -> pd.Series:
        series = self.column(role, choice)
        return numeric_columns(series.to_frame(), [series.name]).iloc[:, 0]

    def drop(self, labels: Iterable[Hashable], reason: str) -> None:
        if labels := [label for label in labels if label not in self.used]:
            self.used.update(labels)
            self.notes.append(f"Left out {', '.join(repr(label) for label in labels)}: {reason}.")

    def remaining(self) -> list[Hashable]:
        return [label for label in self.frame.columns if label not in self.used]

    def numbers(self, columns: Any, text: bool = False) -> pd.DataFrame:
        """The named columns, or else all that are left and hold measurements."""
        if columns is not None:
            labels = list(dict.fromkeys(find_column(self.frame, name) for name in _names(columns)))
        else:
            frame = self.frame
            self.used.update(label for label in frame if frame[label].dtype.kind == "M")
            wordy = [label for label in self.remaining() if is_text(frame[label])]
            self.drop(
                [label for label in wordy if not text or frame[label].nunique() > MOST_CATEGORIES],
                "free text" if text else "not numbers",
            )
            self.drop(
                [
                    label
                    for label in self.remaining()
                    if frame[label].isna().sum() > max(2, MOST_MISSING * len(frame))
                ],
                f"over {MOST_MISSING:.0%} missing",
            )
            self.drop(
                [label for label in self.remaining() if _is_counter(label, frame[label])],
                "a clock or a row number",
            )
            labels = self.remaining()
        if not labels:
            raise InputError(" ".join(["no usable column is left.", *self.notes]))
        self.used.update(labels)
        words = [label for label in labels if text and is_text(self.frame[label])]
        values = numeric_columns(self.frame, [label for label in labels if label not in words])
        return values.assign(**{str(label): self.frame[label] for label in words})

    def complete(self, *parts: Any, least: int = 2) -> list[Any]:
        """The parts without the rows in which any of them has a gap."""
        keep = np.logical_and.reduce(
            [pd.DataFrame(part).notna().all(axis=1).to_numpy() for part in parts]
        )
        if not keep.all():
            first = self.place(self.frame.index[np.argmin(keep)])
            self.notes.append(
                f"Dropped {np.sum(~keep):,} of {len(keep):,} rows for missing values, first "
                f"{first}."
            )
        if keep.sum() < least:
            raise InputError(
                f"the table has {keep.sum()} complete rows, and at least {least} are needed"
            )
        return [part[keep] for part in parts]

    def require(self, values: Any, valid: Any, rule: str) -> None:
        frame, bad = pd.DataFrame(values), ~pd.DataFrame(valid).to_numpy()
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InputError(
                f"{self.place(frame.index[row])}, column {frame.columns[column]!r} has "
                f"{frame.iat[row, column]:g}, but {rule}"
            )

    def binary(self, role: str, series: pd.Series, positive: Any = None) -> np.ndarray:
        """True for `positive`, which by default is the larger or later of two values."""
        values = sorted(series.unique().tolist(), key=lambda value: (isinstance(value, str), value))
        where = f"the {role} column {series.name!r}"
        if len(values) < 2:
            raise InputError(f"{where} has a single class, {values[0]!r}, and two are needed")
        if positive is None:
            if len(values) > 2:
                remedy = (
                    "name the one to tell from the rest with positive= or --positive"
                    if role == "label"
                    else "it must have two"
                )
                raise InputError(f"{where} has {len(values):,} classes: {remedy}")
            if values != [0, 1]:
                self.notes.append(f"Took {values[1]!r} as 1 and {values[0]!r} as 0 in {where}.")
            return (series == values[1]).to_numpy()
        wanted = (
            pd.to_numeric(pd.Series([positive]), errors="coerce")[0]
            if series.dtype.kind == "f"
            else positive
        )
        if wanted not in values:
            raise InputError(f"{where} has no {positive!r}; it has {values[:10]}")
        return (series == wanted).to_numpy()

    def design(self, features: pd.DataFrame, hidden: dict[str, np.ndarray]) -> np.ndarray:
        """Centred features and an intercept. Columns that repeat one in `hidden` are left out."""
        for role, mark in hidden.items():
            twins = [
                name
                for name, column in features.items()
                if column.nunique() == 2 and len(set(zip(column, mark, strict=True))) == 2
            ]
            self.used.difference_update(twins)
            self.drop(twins, f"the {role} again")
            features = features.drop(columns=twins)
        if features.empty:
            raise InputError(" ".join(["no feature column is left.", *self.notes]))
        matrix = pd.get_dummies(features, dtype=float).to_numpy(float)
        low, high = matrix.min(axis=0), matrix.max(axis=0)
        # Standardising a rare indicator would make it huge, so it keeps a unit range.
        two_valued = ((matrix == low) | (matrix == high)).all(axis=0)
        spread = np.where(high > low, np.where(two_valued, high - low, matrix.std(axis=0)), 1)
        scaled = (matrix - matrix.mean(axis=0)) / spread
        if clipped := np.count_nonzero(np.abs(scaled) > CLIP):
            self.notes.append(
                f"Clipped {clipped:,} of {scaled.size:,} feature values to {CLIP} standard "
                "deviations."
            )
        return np.column_stack([scaled.clip(-CLIP, CLIP), np.ones(len(matrix))])


def _is_counter(label: Hashable, series: pd.Series) -> bool:
    """Whether a column only counts rows or time: by its steps of 1, or by its name and its rise."""
    if series.dtype.kind not in "iuf" or len(series) < 3:
        return False
    steps, first_word = (
        np.diff(series.to_numpy(float, na_value=np.nan)),
        str(label).lower().replace("_", " ").partition(" ")[0],
    )
    named = first_word in (
        "",
        "t",
        "id",
        "time",
        "timestamp",
        "index",
        "unnamed:",
        "year",
        "day",
        "hour",
        "row",
    )
    return bool((steps == 1).all() and (len(series) > 20 or named)) or (
        named and bool((steps > 0).all() or (steps < 0).all())
    )
