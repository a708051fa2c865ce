"""Which rows of a stem list count: those of one census, that still stand, alive or dead."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from ...data.fields import IS_LIVE
from ...data.labels import encode_labels, plain_words
from ...runtime.errors import CrownwiseError, listing
from .columns import Column, Columns
from .rows import Rows
from .vocabulary import DEAD, GONE, LIVE, NO, STATES, YES, words

STATUS_ROLES = ("alive", "dead", "fia_status", "status")
# These also head columns of provinces, soils and crown damage, which count only where they name the dead.
_WIDER_WORDS = words("state estado stato condition condición health vitality vitalité vitalität")
_QUALIFIERS = words("not non nicht no top branch branches limbs partly half cime krone copa")
_FIA_STATES = {"0": GONE, "1": LIVE, "2": DEAD, "3": GONE}


def one_census(rows: Rows, columns: Columns) -> Rows:
    """The census that the user chose, or else each plot's latest."""
    wanted, job = columns.stated.census, columns.job
    plot, tag = columns.first("plot"), columns.first("tag")
    plots = _codes(rows, plot)
    for column in columns.all("census"):
        census = np.array([_census_number(text) for text in rows.cells.texts(column.name)])
        if wanted and wanted in census:
            kept, which = census == wanted, f"{column.name} {wanted}"
            break
        latest = np.zeros(plots.max(initial=0) + 1)
        np.maximum.at(latest, plots, census)
        kept = (census == latest[plots]) | (census == 0)
        which = f"each plot's latest {column.name}" if plot else f"the latest {column.name}"
        if wanted or kept.all():
            continue
        if _stems_recur(rows, plots, tag, kept) is not False:
            break
        if plot:
            job.warn(
                f"Some plots of {rows.name} have more than one {column.name}, but of different trees, so all count. "
                "If they are censuses, set CENSUS in estimatebiomass."
            )
    else:
        if wanted and not any(column.heading.number == wanted for column in columns.stem_sizes()):
            raise CrownwiseError(f"{rows.name} holds no census {wanted}. Check CENSUS, or leave it empty.")
        _warn_of_copies(rows, columns, tag)
        return rows
    columns.take(column, "the census")
    same = f" the same {columns.take(tag, 'the tree')}" if tag else " the same plot"
    (job.read_as if wanted else job.warn)(
        f"{rows.name} lists{same} under more than one {column.name}. Only {which} counts "
        f"({listing(f'{number:g}' for number in np.unique(census[kept]) if number)}), and {np.sum(~kept):,} rows are "
        f"left out. For another, set CENSUS in estimatebiomass; for all, set COLUMNS to {column.name}=ignore."
    )
    return rows.take(np.flatnonzero(kept))


def standing(rows: Rows, columns: Columns) -> Rows:
    """The rows without stems that are cut or fallen, and with `is_live`."""
    states, found = np.full(rows.count, LIVE), columns.all(*STATUS_ROLES)
    if found and found[0].name.lower() == IS_LIVE.name:
        found = found[:1]
    for column in found:
        texts = rows.cells.texts(column.name)
        meanings = {text: _state(text, column) for text in dict.fromkeys(texts)}
        said = {state for text, state in meanings.items() if text}
        if "" in said and LIVE not in said:
            # Among other letters, D is as likely to be dominant.
            meanings = {text: "" if len(text) == 1 else state for text, state in meanings.items()}
        if column.heading.word in _WIDER_WORDS and not {DEAD, GONE} & {*meanings.values()}:
            continue
        if unknown := [text for text, state in meanings.items() if not state]:
            columns.job.warn(
                f"In {columns.subject(column)}, these values are not understood, and count as live: "
                f"{listing(unknown)}. Write live, dead or cut; or set COLUMNS to {column.name}=alive, "
                f"{column.name}=dead (for 1 and 0) or {column.name}=statuscd (1 live, 2 dead, 3 cut)."
            )
        read = [f"{text}: {state}" for text, state in meanings.items() if text and state and text != state]
        columns.take(column, "the status" + (f" ({listing(read)})" if read else ""))
        stated = np.array([meanings[text] or LIVE for text in texts], states.dtype)
        states = np.where((stated != LIVE) & (states != GONE), stated, states)
    if (states == DEAD).any() or rows.find(IS_LIVE.name):
        rows.put(IS_LIVE, (states == LIVE).astype(int))
    if (dead := states == DEAD).any():
        columns.job.read_as(
            f"{dead.sum():,} stems of {rows.name} are dead. Stand figures keep them apart from the live."
        )
    if (gone := states == GONE).any():
        columns.job.read_as(f"Cut, fallen or lost stems of {rows.name} are left out: {rows.named(gone)}.")
        return rows.take(np.flatnonzero(~gone))
    return rows


def _state(text: str, column: Column) -> str:
    """Nothing where the text is not understood."""
    said, role = plain_words(text), column.heading.role
    if not said:
        return LIVE
    if role == "fia_status":
        return _FIA_STATES.get(text, "")
    if role != "status" and len(said) == 1 and said[0] in (*YES, *NO):
        return LIVE if (said[0] in YES) == (role == "alive") else DEAD
    # A single letter counts only alone, and "dead standing" is dead, but a tree with a dead top is not.
    telling = {word for word in said if len(word) > 1 or len(said) == 1}
    if telling & {*_QUALIFIERS}:
        return ""
    return next((state for state in (GONE, DEAD, LIVE) if telling & {*STATES[state]}), "")


def _census_number(text: str) -> int:
    """The year in a date, or the number of a census; 0 where there is none."""
    if year := re.search(r"(?<!\d)(19|20)\d\d(?!\d\d?(?!\d)|\d{5})", text):
        return int(year[0])
    if short_date := re.fullmatch(r"\d\d?[./-]\d\d?[./-](\d\d)", text):
        return 2000 + int(short_date[1])
    numbers = re.findall(r"\d+", text)
    return int(numbers[0]) if len(numbers) == 1 and len(numbers[0]) < 3 else 0


def _codes(rows: Rows, column: Column | None) -> np.ndarray:
    texts = rows.cells.texts(column.name) if column else [""] * rows.count
    return np.array(encode_labels(texts)[0], int) + 1


def _stems_recur(rows: Rows, plots: np.ndarray, tag: Column | None, latest: np.ndarray) -> bool | None:
    """Whether earlier rows are of the same trees, as they are not under a year of planting. None if unknown."""
    if tag:
        keys: list[object] = [*zip(plots, _codes(rows, tag))]
    elif rows.geometry == "point":
        keys = [*zip(plots, rows.cells.wkb)]
    else:
        return None
    recent = {key for key, is_latest in zip(keys, latest) if is_latest}
    return bool(np.mean([key in recent for key, is_latest in zip(keys, latest) if not is_latest]) > 0.2)


def _warn_of_copies(rows: Rows, columns: Columns, tag: Column | None) -> None:
    """The stems of a fork share their tag, but seldom all their figures."""
    if not tag or rows.find("fork_no"):
        return
    records = list(zip(*map(rows.cells.texts, rows.cells.columns), rows.cells.wkb))
    counts, tagged = Counter(records), _codes(rows, tag) > 0
    if (copies := np.array([counts[record] > 1 for record in records], bool) & tagged).any():
        columns.job.warn(f"Some rows of {rows.name} stand twice, and count twice: {rows.named(copies)}.")
    keys = np.column_stack([_codes(rows, columns.first("plot")), _codes(rows, tag)])[tagged & ~copies]
    repeats = np.unique(keys, axis=0, return_counts=True)[1]
    if len(repeats) >= 5 and np.mean(repeats > 1) > 0.8:
        columns.job.warn(
            f"Nearly every {tag.name} of {rows.name} has several rows, and all count, as the stems of forks. If they "
            "are censuses, head the column that tells them apart year or census."
        )
