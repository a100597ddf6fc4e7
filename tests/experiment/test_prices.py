import csv
import itertools
import json
import zipfile
from datetime import date, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.optimize import linprog

from torchrisk.cli import main
from torchrisk.experiment.prices import _cells, read_date, read_returns

NAMES = ["Nestlé", "005930", "NA"]
DAYS = list(pd.bdate_range("2021-01-04", periods=60).date)
STEPS = np.random.default_rng(0).normal(0, 0.01, (60, 3))
PRICES = ([100, 1234.5, 20] * np.exp(STEPS.cumsum(0))).round(2)
VOLUMES = np.random.default_rng(1).integers(10**5, 10**6, 60).tolist()


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(day=str, price=str, names=NAMES):
    body = [[day(d), *map(price, row)] for d, row in zip(DAYS, PRICES.tolist(), strict=True)]
    return [["Date", *names], *body]


def changed(*cells):
    table = rows()
    for line, column, text in cells:
        table[line - 1][column] = text
    return table


def widened(name, cells, *, at=2, day=str):
    column = [name, *cells]
    return [[*row[:at], cell, *row[at:]] for row, cell in zip(rows(day), column, strict=True)]


def serial(day):
    return (day - date(1899, 12, 30)).days


def saved(table, separator=",", encoding="utf-8"):
    with open("prices.csv", "w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator).writerows(table)
    return "prices.csv"


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, table in sheets.items():
        sheet = book.create_sheet(name)
        for row in table:
            sheet.append(row)
    book.save("prices.xlsx")
    return "prices.xlsx"


def check(path, *, kept=slice(None), note="", names=NAMES, **options):
    """The file gives the returns between the kept days, and says `note`."""
    returns, notes = read_returns(path, **options)
    prices = PRICES[kept]
    assert list(returns.index.date) == list(np.array(DAYS)[kept][1:])
    assert sorted(returns.columns) == sorted(names)
    np.testing.assert_allclose(returns[names], prices[1:] / prices[:-1] - 1, atol=1e-12)
    assert note in "\n".join(notes)
    return notes


def test_a_clean_file_needs_no_remark():
    assert check(saved(rows())) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%Y/%m/%d", "%Y%m%d"),
        *("%d-%b-%y", "%B %d, %Y", "%A, %dth of %B %Y", "%d%b%Y", "%Y年%m月%d日"),
        *("%Y-%m-%d 00:00:00-05:00", "%Y-%m-%dT23:30:00.000Z", "%m/%d/%Y 4:00 PM", "%c"),
        lambda day: f"{day.day}. {['Jänner', 'Feb.', 'März'][day.month - 1]} {day.year}",
        lambda day: f"mar. {day.day} de {['enero', 'febrero', 'marzo'][day.month - 1]} de 2021",
        serial,
        lambda day: (day - date(1970, 1, 1)).days * 86_400_000,
    ],
)
def test_dates_in_any_spelling(spelling):
    check(saved(rows(spelling if callable(spelling) else lambda day: day.strftime(spelling))))


@pytest.mark.slow
@pytest.mark.parametrize("separator", ",;\t| ")
@pytest.mark.parametrize("marks", [".,", ",.", ",\xa0", ".'"])
def test_separators_and_decimal_marks(separator, marks):
    swap = str.maketrans(".,", marks)
    check(saved(rows(price=lambda price: f"{price:,}".translate(swap)), separator))


@pytest.mark.parametrize("factor", [1e-6, 1e3])
def test_the_unit_of_the_prices_does_not_matter(factor):
    check(saved(rows(price=lambda price: f"${price * factor}")))


@pytest.mark.parametrize(
    ("encoding", "names", "note"),
    [
        ("utf-8-sig", NAMES, ""),
        ("utf-16", NAMES, ""),
        ("cp1252", NAMES, "cp1252"),
        ("cp1251", ["Сбербанк", "Газпром", "Норильский никель"], "cp1251"),
        ("cp932", ["トヨタ自動車", "ソニーグループ", "任天堂"], "cp932"),
    ],
)
def test_encodings(encoding, names, note):
    check(saved(rows(names=names), ";", encoding), names=names, note=note)


def test_a_wrong_guess_of_the_encoding_can_be_overruled():
    names = ["ČEZ", "Kofola", "Škoda"]
    check(saved(rows(names=names), encoding="cp1250"), names=names, encoding="cp1250")


HEADER, *BODY = rows()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "note"),
    [
        ([HEADER, *BODY[::-1]], "sorted"),
        ([row[::-1] for row in rows()], ""),
        ([["Prices"], ["As of", "2021-04-01"], ["Rows", 60], [], *rows()], "1 ('Prices'), 2"),
        ([HEADER, ["Unit", "CHF", "KRW", "CAD"], *BODY], "2 ('Unit')"),
        ([["Price", *["Close"] * 3], ["Ticker", *NAMES], ["Date"], *BODY], "3 ('Date')"),
        ([HEADER, *BODY[:5], [], ["", " "], *BODY[5:]], "empty lines: 7, 8"),
        ([HEADER, *BODY[:5], HEADER, *BODY[4:]], "repeats another: 8"),
        ([*rows(), ["Total", 1, 2, 3], ["Source: an exchange"]], "62 ('Total'), 63"),
        ([[i - 1 if i else "", *row] for i, row in enumerate(rows())], "prices: column 1"),
        ([[*row, "Remark"] for row in rows()], "no prices: Remark"),
        (widened("n", range(500, 560)), "no prices: n"),
        (widened("n", [f"{i + i // 9}.0" for i in range(160, 100, -1)]), "no prices: n"),
        (widened("Lp.", range(5, 305, 5)), "no prices: Lp."),
        (widened("Weight", ["5%"] * 60), "percentages: Weight"),
        (widened("Volume", VOLUMES), "close: Volume"),
        (widened("Year", [day.year for day in DAYS]), "no prices: Year"),
        (widened("Month", [f"{day:%m}" for day in DAYS]), "no prices: Month"),
        (widened("Date", DAYS), "no prices: Date"),
        (widened("Settled", DAYS[::-1], at=4), "no prices: Settled"),
        (widened("Again", map(serial, DAYS), day=serial), "no prices: Again"),
        ([HEADER, ["2021-01-01"], *BODY], "no price: 2021-01-01"),
        ([*rows(), ["2021-01-09", "#N/A", "-", "null"]], "no price: 2021-01-09"),
        ([*rows(), ["2021-01-09", *BODY[4][1:]]], "repeat every price"),
        ([*rows(), ["2021-01-09", 99, "", 21]], "lack a price of 005930: 2021-01-09"),
    ],
)
def test_what_surrounds_the_prices_is_left_out_and_named(table, note):
    check(saved(table), note=note)


QUOTE = ["Open", "High", "Low", "Close", "Adj Close", "Volume"]


def quote(asset, fields, read):
    """A row for each day, in which only the field `read` is the asset's price."""
    return [
        [price if field == read else VOLUMES[day] + i for i, field in enumerate(fields)]
        for day, price in enumerate(PRICES[:, asset].tolist())
    ]


def quotes(*headers, fields=QUOTE, read="Adj Close"):
    cells = zip(DAYS, *(quote(asset, fields, read) for asset in range(3)), strict=True)
    return [*headers, *([day, *a, *b, *c] for day, a, b, c in cells)]


@pytest.mark.parametrize("form", ["{0}.{1}", "{1}_{0}", "{0} ({1})", "('{1}', '{0}')"])
@pytest.mark.parametrize("names", [NAMES, ["LOW", "OPEN", "BRK-B"]])
def test_each_assets_adjusted_close_is_read(form, names):
    header = ["Date", *(form.format(name, field) for name in names for field in QUOTE)]
    check(saved(quotes(header)), names=names, note="not an asset's close")


@pytest.mark.parametrize(
    ("fields", "read"),
    [
        ("Close,Adj Close,Volume", "Adj Close"),
        ("Open,High,Low,Close,Prev Close,Last,Trades,Volume BTC", "Close"),
        ("1. open,4. close,5. adjusted close,6. volume,7. dividend amount", "5. adjusted close"),
        ("close,adjClose,adjOpen,adjVolume,divCash", "adjClose"),
        ("Close/Last,Volume,Open", "Close/Last"),
        ("Price,Open,Vol.,Change %", "Price"),
        ("PX_OPEN,PX_LAST", "PX_LAST"),
        ("Otwarcie,Najwyższy,Najniższy,Zamknięcie,Wolumen", "Zamknięcie"),
        ("Eröffnung,Hoch,Tief,Schlusskurs,Stücke,Volumen", "Schlusskurs"),
    ],
)
def test_one_assets_quotes_are_one_asset(fields, read):
    cells = quote(0, fields.split(","), read)
    table = [["Date", *fields.split(",")], *([d, *row] for d, row in zip(DAYS, cells, strict=True))]
    returns, (note,) = read_returns(saved(table))
    assert list(returns) == [read]
    assert note.startswith(f"read {read}, and left out")
    np.testing.assert_allclose(returns[read], PRICES[1:, 0] / PRICES[:-1, 0] - 1, atol=1e-12)


@pytest.mark.parametrize("fields", [QUOTE, QUOTE[3::2], QUOTE[3:4]])
def test_fields_and_tickers_in_two_header_rows(fields):
    prices, tickers = ["Price", *fields * 3], ["Ticker", *np.repeat(NAMES, len(fields))]
    merged = [name if name != last else "" for last, name in itertools.pairwise(["", *tickers])]
    read = "Adj Close" if fields == QUOTE else "Close"
    for headers in ([prices, tickers], [tickers, prices], [merged, prices]):
        check(saved(quotes(*headers, ["Date"], fields=fields, read=read)))


def long(fields, read, day=str):
    body = [
        [day(date), name, *row]
        for asset, name in enumerate(NAMES)
        for date, row in zip(DAYS, quote(asset, fields, read), strict=True)
    ]
    return [["date", "ticker", *fields], *body]


def test_a_long_table():
    header, *body = long(QUOTE, "Adj Close")
    check(saved([header, *body]), note="each row as one asset")
    check(saved([["date", "Firma", *QUOTE], *sorted(body)]))
    check(saved([header, *body[:-1], [DAYS[-1], "na", *body[-1][2:]]]))
    check(saved(long(["value"], "value", lambda day: f"{day:%Y%m%d}")))
    check(saved(long(["close", "trades"], "close")), note="only the column close")
    check(saved([header, *body[1:], [DAYS[0], "Gone"]]), kept=slice(1, None), note="price: Gone")
    with pytest.raises(ValueError, match="any of a, b; name one of them Close"):
        read_returns(saved(long(["a", "b"], "a")))
    with pytest.raises(ValueError, match="lines 2 and 182 give different prices"):
        read_returns(saved([header, *body, [*body[0][:2], *body[1][2:]]]))


def test_a_name_that_could_be_a_field_is_kept_and_pointed_out():
    names = ["LOW", "High Yield", "Close Brothers"]
    check(saved(rows(names=names)), names=names, note="fields of a quote: LOW, High Yield")
    names = ["NAV", "LOW", "BAS", "A", "B", "C"]
    table = [[*row, *row[1:]] for row in rows()]
    returns, notes = read_returns(saved([["Date", *names], *table[1:]]))
    assert list(returns) == names
    assert notes[0].endswith("fields of a quote: NAV, LOW, BAS")


@pytest.mark.parametrize(
    ("names", "doubtful"),
    [
        (["close", "pre_close", "amount"], "pre_close, amount"),
        (["AAPL", "AAPL MA50", "AAPL.1"], "AAPL MA50, AAPL.1"),
        (["TotalEnergies", "Unnamed: 2", "Total"], "Unnamed: 2, Total"),
    ],
)
def test_a_column_that_could_describe_others_is_pointed_out(names, doubtful):
    check(saved(rows(names=names)), names=names, note=f"describe others: {doubtful}")


def test_prices_that_are_read_as_returns_are_pointed_out():
    _, notes = read_returns(saved([row[::3] for row in rows()]), values="percent")
    assert notes == ["took as returns columns that stay above 0, like prices: NA"]


def test_fields_in_an_unknown_language_are_pointed_out():
    table = [["Päivä", "Avaus", "Päätös", "Vaihto"]]
    table += zip(DAYS, 1.002 * PRICES[:, 0], PRICES[:, 0], VOLUMES, strict=True)
    _, notes = read_returns(saved(table))
    assert notes[-2].endswith("like a volume: Vaihto")
    assert notes[-1].endswith("like an open and a close: Avaus, Päätös")


def test_rows_from_two_time_zones_are_merged():
    table = [HEADER]
    for day, first, *others in BODY:
        table += [[f"{day} 00:00:00+01:00", first], [f"{day} 00:00:00-05:00", "", *others]]
    check(saved(table), note="merged lines")


def test_one_message_names_every_column_to_drop():
    spans = [(0, 5 + i) for i in range(9)] + [(30 + i, 60) for i in range(8)]
    frame = pd.DataFrame(PRICES, DAYS, NAMES).assign(Pegged=1.96)
    for i, (start, end) in enumerate(spans):
        frame[f"X{i}"] = frame["NA"].iloc[start:end]
    for i in range(20):
        frame[f"Y{i}"] = frame["NA"] * (i + 2)
    frame.to_csv("prices.csv", na_rep="N/A")
    with pytest.raises(ValueError, match="remove the assets") as refusal:
        read_returns("prices.csv")
    named = str(refusal.value).split("remove the assets ")[1].split(", and")[0].split(", ")
    assert named == ["Pegged", *(f"X{i}" for i in range(17))]
    frame.drop(columns=named).to_csv("prices.csv")
    assert read_returns("prices.csv")[0].shape == (59, 23)


@pytest.mark.parametrize(
    ("values", "spell"),
    [
        ("returns", str),
        ("returns", lambda r: f"{100 * r} %".replace(".", ",").replace("-", "\u2212")),
        ("returns", lambda r: f"({-100 * r}%)" if r < 0 else r),
        ("percent", lambda r: 100 * r),
    ],
)
def test_a_table_of_returns_on_request(values, spell):
    returns = (PRICES[1:] / PRICES[:-1] - 1).tolist()
    body = ([day, *map(spell, row)] for day, row in zip(DAYS[1:], returns, strict=True))
    check(saved([HEADER, [DAYS[0]], *body]), values=values)
    if values == "percent":
        with pytest.raises(ValueError, match="above -100%.*--values percent"):
            read_returns("prices.csv", values="returns")


def test_a_late_listing_and_a_delisting_shorten_the_period():
    path = saved(changed(*((line, 1, "") for line in range(2, 12)), (61, 3, "n/a")))
    early, late = check(path, kept=slice(10, -1))
    assert "10 of the dates before the first price of Nestlé (2021-01-18)" in early
    assert "1 of the dates after the last of NA" in late


def test_no_return_spans_a_suspension():
    returns, notes = read_returns(saved(changed(*((line, 1, "") for line in range(12, 32)))))
    assert list(returns.index.date) == DAYS[1:10] + DAYS[31:]
    assert "long gap" in notes[-1]


def test_no_return_spans_absent_rows_but_months_are_no_gap():
    returns, (note,) = read_returns(saved([HEADER, *BODY[:10], *BODY[30:]]))
    assert list(returns.index.date) == DAYS[1:10] + DAYS[31:]
    assert "long gap: 2021-02-15" in note
    for kept in (np.r_[:10, 17:60], slice(None, None, 20)):
        assert check(saved([HEADER, *np.array(BODY)[kept]]), kept=kept) == []


def test_a_price_that_is_carried_forward_is_pointed_out():
    _, (note,) = read_returns(saved(changed(*((line, 3, 20) for line in range(53, 62)))))
    assert "stand still" in note
    assert note.endswith(": NA")
    assert not read_returns(saved(changed(*((line, 3, 20) for line in range(54, 62)))))[1]


@pytest.mark.parametrize("day", [str, serial])
def test_rising_prices_that_could_be_day_numbers_stay_prices(day):
    returns, notes = read_returns(saved(widened("Fund", range(44_000, 44_600, 10), day=day)))
    assert "Fund" in returns
    assert notes == ["took as assets columns that move only one way, like a counter: Fund"]


def test_a_slipped_decimal_point_is_pointed_out():
    _, (note,) = read_returns(saved(changed((61, 3, 10 * PRICES[-2, 2]))))
    assert "+900% for NA on 2021-03-26" in note


def test_workbooks():
    native = rows(lambda day: datetime(day.year, day.month, day.day), float)
    check(workbook(Data=[["Title"], [], *([None, *row] for row in native)]), note="'Data'")
    path = workbook(Volumes=rows(price=round), Text=rows())
    with pytest.raises(ValueError, match="'Volumes', 'Text'.*--sheet"):
        read_returns(path)
    check(path, sheet="Text")
    Path(path).write_bytes(Path(path).read_bytes()[:-200])
    with pytest.raises(ValueError, match="not a whole .xlsx"):
        read_returns(path)


def test_an_ambiguous_date_order_must_be_given():
    path = saved(rows(lambda day: f"{day:%d/%m/%Y}")[:8])
    with pytest.raises(ValueError, match="line 2: '04/01/2021' could be .*--date_order"):
        read_returns(path)
    check(path, kept=slice(7), date_order="dmy")


def test_an_ambiguous_decimal_mark_must_be_given_only_if_it_matters():
    table = [["", "A", "B"], ["2021-01-04", "1,000", "5"], ["2021-01-05", "1,100", "6"]]
    assert read_returns(saved(table))[0]["A"].item() == pytest.approx(0.1)
    table[2][1] = "990"
    with pytest.raises(ValueError, match="line 2 has '1,000' for A.*--decimal"):
        read_returns(saved(table))
    assert read_returns(saved(table), decimal=".")[0]["A"].item() == pytest.approx(-0.01)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([], "no column of dates"),
        ([row[1:] for row in rows(price=lambda price: round(30 * price))], "no column of dates"),
        (BODY, "no line of asset names"),
        (changed((2, 0, "2021-13-45")), "line 2: '2021-13-45' is not a date"),
        (changed((9, 0, "02-Foo-2021")), "line 9: '02-Foo-2021' is not a date"),
        (changed((9, 0, "2021-W02-3")), "line 9: '2021-W02-3' is not a date"),
        ([*rows()[:30], ["\n".join(map(",".join, BODY[29:]))]], "'2021-02-12,.* is not a date"),
        (changed((9, 0, "")), "line 9: '' is not a date"),
        (changed((61, 0, "2021-02-30")), "line 61"),
        (changed((5, 0, "13/01/2021"), (9, 0, "01/14/2021")), "line 9.*in the order dmy"),
        (changed((5, 2, "about 12")), "line 5 has 'about 12' for 005930"),
        (changed((5, 2, "5%")), "line 5 has '5%'"),
        (changed((5, 2, "0")), "line 5.*must be positive"),
        (changed((5, 2, "12,5")), "line 5 has '12,5'.*one decimal mark"),
        (changed((5, 0, BODY[0][0])), "lines 2 and 5 give different prices"),
        (changed((1, 3, "Nestlé")), "Nestlé more than once"),
        ([HEADER, [*BODY[0], "5"], *BODY[1:]], "line 2 has '5' in column 5"),
        (widened("Date", [DAYS[0], *DAYS[2:], ""]), "line 3 has two dates"),
        (widened("B", map(serial, DAYS[::-1]), day=serial), "line 2 has two dates"),
        ([HEADER, *BODY[:5], ["", *NAMES[::-1]], *BODY[5:]], "line 7 names the columns"),
        ([HEADER, *BODY[:5], ["Date", *"XYZ"], *BODY[5:]], "line 7 names the columns"),
        (changed((2, 3, "$20"), (3, 3, "€20")), r"NA has prices in \$ and €"),
        (rows(names=["Open", "High", "Low"]), "describe one asset, but none is its close"),
        ([row[:2] for row in rows(names=["Volume"])], "no column of prices.*Volume"),
        (rows(price=lambda price: f"{price}%"), "--values percent"),
        (changed((5, 2, "-0.01")), "line 5.*--values returns"),
        (
            changed((2, 1, ""), (3, 2, ""))[:3],
            "share no two dates; remove the assets Nestlé, 005930,",
        ),
    ],
)
def test_a_refusal_names_the_cause(table, message):
    with pytest.raises(ValueError, match=f"prices.csv: .*{message}"):
        read_returns(saved(table))


def test_the_size_limit(monkeypatch):
    with open("huge.csv", "wb") as file:
        file.truncate(_cells.MOST_BYTES + 1)
    Path("long.csv").write_text("\n" * (_cells.MOST_LINES + 1))
    Path("ragged.csv").write_text("," * 5000 + "a\n" + "b\n" * 5000)
    for name in ("huge.csv", "long.csv", "ragged.csv"):
        with pytest.raises(ValueError, match="over the limit of 500 MB"):
            read_returns(name)
    monkeypatch.setattr(_cells, "MOST_BYTES", 10**5)
    with zipfile.ZipFile("packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 10**6)
    with pytest.raises(ValueError, match="over the limit"):
        read_returns("packed.xlsx")


@pytest.mark.parametrize(
    "value", ["2015/01/01", "2015-1-1", "1.1.2015", "Jan 1, 2015", 20150101, 2015, "2015-01"]
)
def test_a_split_in_any_spelling(value):
    assert read_date("split", value) == date(2015, 1, 1)


def test_an_ambiguous_split_is_refused():
    with pytest.raises(ValueError, match="2015-02-01 .dmy. or 2015-01-02 .mdy."):
        read_date("split", "01/02/2015")
    assert read_date("split", "01/02/2015", "dmy") == date(2015, 2, 1)
    with pytest.raises(ValueError, match="split must be a date"):
        read_date("split", "soon")


@pytest.mark.slow
def test_cash_and_a_lone_asset_are_refused_before_training(capsys):
    path = saved(widened("Cash", [1] * 60))
    assert main(["run", "portfolio", "--quick", "--prices", path]) == 2
    assert "returns of Cash do not vary" in capsys.readouterr().err
    assert main(["run", "portfolio", "--prices", saved([row[:2] for row in rows()])]) == 2
    assert "two assets or more" in capsys.readouterr().err


def least_cvar(returns, tail):
    days, assets = returns.shape
    costs = np.r_[np.zeros(assets), 1, np.full(days, 1 / (tail * days))]
    excess = -np.c_[returns, np.ones(days), np.eye(days)]
    budget = [np.r_[np.ones(assets), np.zeros(days + 1)]]
    bounds = [(0, None)] * assets + [(None, None)] + [(0, None)] * days
    return linprog(costs, excess, np.zeros(days), budget, [1], bounds)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchrisk.estimators.FewTailSamplesWarning")
def test_the_command_on_a_file_of_prices(capsys):
    names = ["=1+1", "005930", "$日本^$"]
    command = ["run", "portfolio", "--out", "out", "--tail", "0.2", "--steps", "150"]
    command += ["--prices", saved([["Title"], *rows(names=names)])]
    Path("a.yaml").write_text("split: 2021-03-01\n")
    assert main([*command, "--config", "a.yaml"]) == 0
    assert "1 ('Title')" in capsys.readouterr().out
    best = least_cvar((PRICES[1:] / PRICES[:-1] - 1)[:39], 0.2)
    results = json.loads(Path("out/results.json").read_text())["results"]
    assert results["cvar"]["train_cvar"] == pytest.approx(best.fun, rel=0.01)
    with open("out/weights.csv", encoding="utf-8-sig", newline="") as file:
        _, *weights = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert [row[0] for row in weights] == ["'=1+1", *names[1:]]
    assert [row[2] for row in weights] == pytest.approx(best.x[:3], abs=1e-3)

    saved(changed((5, 1, "101")))
    assert main([*command, "--resume"]) == 2
    assert "prices have changed" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--split", "2015/01/01"]) == 2
    assert "split must be after 2021-01-05" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--steps", "1"]) == 0
    assert "44 returns from 2021-01-05 for training, and 15" in capsys.readouterr().out
