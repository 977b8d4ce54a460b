"""Text as numbers, since a text variable breaks `result.mean()`.

A code indexes the variable's attribute `labels`. It depends on the text alone, because xarray keeps
only one result's attributes when it joins several.
"""

import functools
import json
import zlib

import numpy as np
import xarray as xr

# Part of the result's format: add only at the ends.
VOCABULARIES = {
    "guarantee": ("none", "expectation", "probability", "always"),
    "comparator_status": (
        "given", "optimal", "relaxed", "inaccurate", "infeasible", "failed", "skipped",
    ),
}  # fmt: skip
FREE_TEXTS = ("guarantee_note", "assumed", "constraint_words")
CODES = 4096  # for free text, which is hashed
ELSEWHERE = "see the result that this part was joined from"
_met: dict[int, str] = {}  # free text in this process's results, for those that are joined


def coded(name: str, text: xr.Variable) -> xr.Variable:
    texts = text.values.ravel().tolist()
    codes, labels = _codebook(name, frozenset(texts))
    numbers = np.array([codes[each] for each in texts], np.int32).reshape(text.shape)
    return xr.Variable(text.dims, numbers, text.attrs | {"labels": labels})


@functools.lru_cache
def _codebook(name: str, texts: frozenset[str]) -> tuple[dict[str, int], str]:
    labels = list(VOCABULARIES.get(name, [""]))
    for each in sorted(texts.difference(labels)):
        code = 8 + zlib.crc32(each.encode()) % CODES
        while any(labels[code : code + 1]):
            code += 1
        labels += [""] * (code + 1 - len(labels))
        labels[code] = _met[code] = each
    codes = {each: labels.index(each) for each in texts}
    return codes, json.dumps(labels, ensure_ascii=False, separators=(",", ":"))


def _decoded(name: str, array: xr.DataArray) -> xr.Variable:
    """A code that `where` or a join has turned into NaN gives an empty text."""
    labels = json.loads(array.attrs["labels"]) if "labels" in array.attrs else None
    labels = labels or VOCABULARIES.get(name, [""])

    def word(code: int) -> str:
        own = labels[code] if 0 <= code < len(labels) else ""
        return own or (_met.get(code, ELSEWHERE) if code > 0 else "")

    codes, inverse = np.unique(np.nan_to_num(array.values, nan=-1), return_inverse=True)
    words = np.array([word(int(code)) for code in codes], str)
    return xr.Variable(array.dims, words[inverse].reshape(array.shape), array.attrs)


def worded(result: xr.Dataset) -> xr.Dataset:
    """Undo `coded`."""
    names = [name for name in (*VOCABULARIES, *FREE_TEXTS) if name in result]
    return result.assign({n: _decoded(n, result[n]) for n in names if result[n].dtype.kind != "U"})


def recoded(result: xr.Dataset) -> xr.Dataset:
    """The result with today's codes, and a label for each."""
    names = [n for n in (*VOCABULARIES, *FREE_TEXTS) if n in result and "labels" in result[n].attrs]
    fresh = {name: coded(name, _decoded(name, result[name])) for name in names}
    masked = [name for name in names if result[name].dtype.kind == "f"]
    return result.assign(fresh | {n: fresh[n].where(result[n].variable.notnull()) for n in masked})
