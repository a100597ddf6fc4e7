"""Tells an asset's close from its open, its volume and the other fields of a quote."""

import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple

from torchrisk.experiment._text import listed

# Without accents, in English, German, Polish, French, Spanish, Italian, Portuguese and Dutch.
_CLOSE = (
    r"clos(e|ing)(\W+last)?|schluss(kurs)?|zamkniecie|zamkniecia|cloture|cierre|chiusura"
    r"|fechamento|slot(koers)?"
)
_LAST = r"last|price|nav|settle|letzter|zuletzt|kurs|ostatnio|dernier|ultimo|laatste"
_ADJUSTED = r"adj|adjusted|bereinigter|skorygowane|ajustee|ajustado"
_VOLUME = r"volume|volumen|wolumen|volumi|turnover|umsatz|stucke?|obrot"
_OTHER = (
    r"open(ing)?|high|low|vol|bid|ask|vwap|change|dividends?|splits?|capital gains"
    r"|prev(ious)?\W*close|eroffnung(skurs)?|erster|hoch|tief|otwarci[ea]|najwyzszy|najnizszy"
    r"|max|min|ouverture|haut|bas|apertura|abertura|m[ai](x|n|ss)im[oa]|hoog|laag"
)
_KINDS = {
    "return": r"returns?|ret|rendite",
    "volume": rf"(({_ADJUSTED})\W*)?({_VOLUME})",
    "other": rf"(({_ADJUSTED})\W*)?({_OTHER})",
    "adjusted": rf"({_ADJUSTED})\W*({_CLOSE})|({_CLOSE})\W*({_ADJUSTED})|{_ADJUSTED}",
    "close": _CLOSE,
    "last": _LAST,
}
# Alpha Vantage numbers its fields, and Bloomberg starts them with PX.
_FIELD = re.compile(
    r"(?<![^\W_])(^\d[a-z]?\. |px |kurs )?("
    + "|".join(f"(?P<{kind}>{words})" for kind, words in _KINDS.items())
    + r")( price)?(?![^\W_])"
)
_PUNCTUATION = " ._-:|/,()[]<>'\"*%"
_CLOSES = ("adjusted", "close", "last")
_SUMMARY = re.compile(r"total|sum|average|mean|portfolio( value)?|unnamed: \d+", re.IGNORECASE)


class Label(NamedTuple):
    asset: str
    field: str | None


def label(name: str, which: int = -1) -> Label:
    """A column's name, split at the last word in it that is a field, or the first."""
    plain = "".join(unicodedata.normalize("NFKD", letter)[0].lower() for letter in name)
    found = list(_FIELD.finditer(plain.replace("_", " ")))
    if not found:
        return Label(name, None)
    match = found[which]
    rest = (part.strip(_PUNCTUATION) for part in (name[: match.start()], name[match.end() :]))
    return Label(" ".join(filter(None, rest)), next(kind for kind in _KINDS if match[kind]))


def are_fields(names: list[str]) -> bool:
    """Whether a line of names is mostly bare fields, a close among them."""
    fields = [field for asset, field in map(label, names) if not asset]
    return 2 * len(fields) > len(names) and any(field in _CLOSES for field in fields)


def labels(names: dict[int, str]) -> dict[int, Label]:
    """A ticker such as LOW is a field too, so the table's other names decide which comes first."""
    choices = [{i: label(name, which) for i, name in names.items()} for which in (-1, 0)]
    return min(choices, key=lambda choice: len({asset for asset, _ in choice.values()}))


def choose(
    names: dict[int, str], labelled: dict[int, Label], returns: bool, notes: list[str]
) -> dict[int, str]:
    """The columns to read, with the name of each one's asset."""
    wanted = ("return", *_CLOSES) if returns else _CLOSES
    groups = defaultdict(list)
    for column, (asset, field) in labelled.items():
        if field:
            groups[asset].append(column)
    mostly_quotes = 2 * sum(len(group) for group in groups.values() if group[1:]) > len(names)
    chosen, quoted, doubtful = {}, {}, []
    for asset, columns in groups.items():
        fields = [labelled[column].field for column in columns]
        best = next((field for field in wanted if field in fields), None)
        if best == "last" and not mostly_quotes:
            best = None  # In a table of tickers, NAV and LOW are two more.
        if best is None and len(columns) > 2 and mostly_quotes:
            raise ValueError(
                f"the columns {listed(names[i] for i in columns)} describe one asset, but none "
                "is its close; name that one Close"
            )
        for column, field in zip(columns, fields, strict=True):
            if field == best and len(set(fields)) > 1:
                quoted[column] = asset or names[column]
            elif field == best or fields == ["last"]:
                chosen[column] = names[column]
            elif best is None and field != "volume":
                doubtful.append(column)
    # Beside whole quotes, any other column is more likely an indicator than an asset.
    if not quoted:
        chosen |= {i: names[i] for i in names if i in doubtful or not labelled[i].field}
        if doubtful:
            notes.append(
                "took as assets columns whose names could be fields of a quote: "
                f"{listed((names[i] for i in doubtful), 20)}"
            )
    elif any(not labelled[column].asset for column in quoted):
        chosen, quoted = {}, {i: name for i, name in quoted.items() if not labelled[i].asset}
    chosen = dict(sorted((chosen | quoted).items()))
    if left := [name for column, name in names.items() if column not in chosen]:
        notes.append(
            f"read {listed(names[column] for column in chosen) or 'nothing'}, and left out columns "
            f"that are not an asset's {'return' if returns else 'close'}: {listed(left, 20)}"
        )
    return chosen


def derived(assets: list[str]) -> list[str]:
    """The names that suggest a figure about other columns: a total, or `RSI` beside `Close`."""
    known = set(assets)
    closes = {name for name in known if label(name) in (("", "close"), ("", "adjusted"))}

    def extends_another(name: str) -> bool:
        return any(name[: gap.start()] in known for gap in re.finditer(r"[ _.]", name))

    return [
        name
        for name in assets
        if name not in closes and (closes or _SUMMARY.fullmatch(name) or extends_another(name))
    ]
