"""Write one table in random dialects, and read the same table back."""

import csv
import io
import random

import numpy as np
import pandas as pd
import pytest

import robustopt as ro

DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y%m%d", "%b %d, %Y"]
DATES += ["%d-%b-%y", "%a %d %B %Y", "%Y/%m/%d 16:00", "%Y-%m-%dT%H:%M:%S-05:00"]
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\u00a0")]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def random_file(table, path, rng, units, pattern):
    decimal, thousands = rng.choice(MARKS)
    unit, dates = rng.choice(units), rng.choice(DATES)
    case = rng.choice([str, str.upper, str.lower])
    date, close = rng.choice([("Date", "Close"), ("Datum", "Schluss"), ("Fecha", "Cierre")])

    def spell(value):
        text = format(value, pattern).translate({ord(","): thousands, ord("."): decimal})
        return "N/A" if np.isnan(value) else unit.format(text)

    rows = [[f"{day:{dates}}", *map(spell, row)] for day, row in table.iterrows()]
    header = [[case(date), *table]]
    layout = rng.choice(["wide", "long", "levels"])
    if layout == "long":
        header = [[case(date), case("Ticker"), case(close)]]
        rows = [[row[0], *pair] for row in rows for pair in zip(table, row[1:], strict=True)]
    elif layout == "levels":
        header = [[case("Ticker"), *table], [case(date)] + [case(close)] * table.shape[1]]
    rng.choice([list.reverse, rng.shuffle, len])(rows)
    rows.insert(rng.randrange(len(rows)), rng.choice([[], [""] * len(header[0])]))
    title = rng.choice([[], [["History, daily"], []], [["Exported", "2024-01-31"], []]])
    footer = rng.choice([[], [[], ["Source: simulated; no warranty"]]])
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ).writerows(title + header + rows + footer)
    path.write_bytes(text.getvalue().encode(rng.choice(ENCODINGS)))
    return path


def random_table(seed):
    rng = np.random.default_rng(seed)
    days = pd.bdate_range(
        pd.Timestamp("1995-01-01") + pd.Timedelta(days=rng.integers(9000)), periods=22
    )
    names = ["AAA", "Big Fund", "=X"][: rng.integers(1, 4)]
    table = pd.DataFrame(rng.normal(0, 0.02, (22, len(names))), days, names)
    table.iloc[rng.integers(22), 0] = np.nan
    return table


def assert_same(read, table):
    assert read.index.tolist() == table.index.tolist()
    assert sorted(read) == sorted(table)
    np.testing.assert_allclose(read[table.columns], table, rtol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(60))
def test_prices_round_trip(tmp_path, seed):
    rng = random.Random(seed)
    table = (10.0 ** rng.randrange(7) * (1 + random_table(seed))).round(2)
    path = random_file(table, tmp_path / "p", rng, ["{}", "${}", "{} €", "CHF {}"], ",.2f")
    assert_same(ro.read_prices(path, missing="keep"), table)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_returns_round_trip(tmp_path, seed):
    rng = random.Random(seed)
    table = random_table(seed).round(4)
    path = random_file(table, tmp_path / "r", rng, ["{}"], rng.choice([".4f", ".2%", "+.4e"]))
    assert_same(ro.read_returns(path, missing="keep"), table)
