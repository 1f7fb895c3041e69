import datetime

import numpy as np
import pandas as pd
import pytest

from torchfactor import TorchfactorError


def table(labels, name="date"):
    return "¶".join([f"{name};a", *(f"{label};{10 * row}.5" for row, label in enumerate(labels))])


def serial(moment):
    return (moment.date() - datetime.date(1899, 12, 30)).days


GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember"
ROMAN = ["I", "II", "III", "IV"]
ANY = {
    "iso start": lambda p: f"{p.start_time:%Y-%m-%d}",
    "iso end": lambda p: f"{p.end_time:%Y-%m-%d}",
    "timestamp": lambda p: f"{p.start_time:%Y-%m-%dT00:00:00+01:00}",
    "midnight in Greenwich": lambda p: f"{p.start_time - pd.Timedelta(hours=5):%Y-%m-%d %H:%M:%S-05:00}",
    "day first": lambda p: f"{p.start_time:%d/%m/%Y}",
    "day first, end": lambda p: f"{p.end_time:%d.%m.%Y}",
    "month first": lambda p: f"{p.start_time.month}/1/{p.year}",
    "month first, end, two digits": lambda p: f"{p.end_time:%m/%d/%y}",
    "month first, two digits": lambda p: f"{p.start_time.month}/1/{p.start_time:%y}",
    "name": lambda p: f"{p.end_time:%d %b %Y}",
    "American name": lambda p: f"{p.end_time:%B %d, %Y}",
    "Stata": lambda p: f"{p.start_time:%d%b%Y}".lower(),
    "compact": lambda p: f"{p.end_time:%Y%m%d}",
    "serial": lambda p: serial(p.start_time),
    "serial end": lambda p: f"{serial(p.end_time)}.0",
    "unix": lambda p: int(p.start_time.timestamp()),
    "own": str,
}
SPELLINGS = {
    "M": ANY
    | {
        "M01": lambda p: f"{p.year}M{p.month:02}",
        "m1": lambda p: f"{p.year}m{p.month}",
        "slash": lambda p: f"{p.month:02}/{p.year}",
        "dot": lambda p: f"{p.month:02}.{p.year}",
        "colon": lambda p: f"{p.year}:{p.month:02}",
        "six digits": lambda p: f"{p.year}{p.month:02}",
        "hundredths": lambda p: p.year + p.month / 100,
        "fraction": lambda p: round(p.year + (p.month - 1) / 12, 3),
        "Jan-99": lambda p: p.strftime("%b-%y"),
        "1999 JAN": lambda p: p.strftime("%Y %b").upper(),
        "German": lambda p: f"{GERMAN.split()[p.month - 1]} {p.year}",
        "Chinese": lambda p: f"{p.year}年{p.month}月",
    },
    "Q": ANY
    | {
        "spaced": lambda p: f"{p.year} Q{p.quarter}",
        "hyphen": lambda p: f"{p.year}-q{p.quarter}",
        "quarter first": lambda p: f"Q{p.quarter}/{p.year}",
        "broker": lambda p: f"{p.quarter}Q{p.year % 100:02}",
        "French": lambda p: f"{p.year}T{p.quarter}",
        "words": lambda p: f"{p.quarter}. Quartal {p.year}",
        "Roman": lambda p: f"{p.year}:{ROMAN[p.quarter - 1]}",
        "colon": lambda p: f"{p.year}:{p.quarter:02}",
        "tenths": lambda p: f"{p.year}.{p.quarter}",
        "five digits": lambda p: f"{p.year}{p.quarter}",
        "fraction": lambda p: p.year + (p.quarter - 1) / 4,
        "last month": lambda p: f"{p.year}-{3 * p.quarter:02}",
    },
    "Y": ANY | {"World Bank": lambda p: f"{p.year} [YR{p.year}]", "float": lambda p: float(p.year)},
}


@pytest.mark.parametrize(("frequency", "spelling"), [(f, s) for f in SPELLINGS for s in SPELLINGS[f]])
def test_a_spelling_gives_its_periods_whatever_the_column_is_called(read, frequency, spelling):
    periods = pd.period_range("1998", periods=26, freq=frequency)
    for name in ("date", "when"):
        frame = read(table(map(SPELLINGS[frequency][spelling], periods), name)).frame
        assert frame.index.equals(periods)
        assert frame.to_dict("list") == {"a": [10 * row + 0.5 for row in range(26)]}


@pytest.mark.parametrize("part", ["{}", "Q{}", "Q0{}"])
def test_a_year_and_a_quarter_in_two_columns(read, part):
    periods = pd.period_range("1999Q3", periods=9, freq="Q")
    for header in ("year;period", ";"):
        assert read(table([f"{p.year};{part.format(p.quarter)}" for p in periods], header)).frame.index.equals(periods)


def test_dates_that_are_regular_in_both_orders_need_the_option(read):
    content = table(f"01/{n:02}/2020" for n in range(1, 13))
    with pytest.raises(TorchfactorError, match=r"row 3, column 1.*01/02/2020.*`date_order`"):
        read(content)
    assert str(read(content, date_order="dmy").frame.index[-1]) == "2020-12"
    assert str(read(content, date_order="mdy").frame.index[-1]) == "2020-01-12"


def test_dates_in_mixed_orders_are_refused(read):
    with pytest.raises(TorchfactorError, match=r"row 4, column 1.*03/31/2020"):
        read(table(["31/01/2020", "29/02/2020", "03/31/2020"]))


def test_a_few_numbered_periods_need_the_frequency(read):
    content = table(["2020:1", "2020:2", "2020:3"])
    with pytest.raises(TorchfactorError, match="`frequency`"):
        read(content)
    assert str(read(content, frequency="Q").frame.index[-1]) == "2020Q3"


def test_skipped_periods_become_missing_rows(read):
    frame = read(table(["2020-01-31", "2020-02-28", "2020-05-29", "2020-06-30"])).frame
    assert frame["a"].isna().tolist() == [False, False, True, True, False, False]


def test_irregular_dates_are_refused(read):
    quarters = [f"{p.start_time:%Y-%m-%d}" for p in pd.period_range("2000", periods=20, freq="Q")]
    with pytest.raises(TorchfactorError, match=r"fits no frequency.*`frequency`"):
        read(table([*quarters[:9], "2002-05-01", *quarters[10:]]))
    with pytest.raises(TorchfactorError, match="14 days"):
        read(table(pd.date_range("2020-01-01", periods=6, freq="14D").date))


def test_weeks_weekdays_and_days(read):
    fridays = pd.date_range("2019-12-06", periods=8, freq="W-FRI")
    assert read(table(fridays.date)).frame.index.equals(fridays.to_period("W-FRI"))
    assert read(table(f"{day:%G-W%V}" for day in fridays)).frame.index.equals(fridays.to_period("W-SUN"))
    weekdays = pd.bdate_range("2020-12-21", periods=12)
    panel = read(table(weekdays.delete(4).date))
    assert panel.frame.index.equals(weekdays.to_period("D")) and "weekdays" in panel.describe()
    days = pd.period_range("2020-02-25", periods=12, freq="D")
    assert read(table(days)).frame.index.equals(days)
    with pytest.raises(TorchfactorError, match=r"row 6, column 2.*weekend"):
        read(table(days), frequency="B")


def test_years_down_and_quarters_across_are_one_series(read):
    frame = read("Year,Q1,Q2,Q3,Q4,Annual¶2019,1,2,3,4,10¶2020,5,6,7,8,26").frame
    assert frame.index.equals(pd.period_range("2019Q1", periods=8, freq="Q"))
    assert frame.to_numpy().ravel().tolist() == [1, 2, 3, 4, 5, 6, 7, 8]


MONTHS = pd.period_range("2020-01", periods=11, freq="M")


def monthly_rows(quarterly):
    return "¶".join(["date,m,q", *(f"{p},{p.month}.5,{quarterly(p)}" for p in MONTHS)])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (monthly_rows(lambda p: p.quarter if p.month % 3 == 1 else ""), {}),
        (monthly_rows(lambda p: p.quarter if p.month % 3 == 2 else ""), {}),
        (monthly_rows(lambda p: p.quarter), {"frequencies": {"q": "Q"}}),
        (monthly_rows(lambda p: "") + "".join(f"¶2020Q{n},,{n}" for n in (1, 2, 3, 4)), {}),
        (
            "date,id,value"
            + "".join(f"¶{p.end_time.date()},m,{p.month}.5" for p in MONTHS)
            + "".join(f"¶2020-{3 * n - 2:02}-01,q,{n}" for n in (1, 2, 3, 4)),
            {},
        ),
    ],
)
def test_a_quarterly_series_beside_monthly_ones_stands_in_its_last_month(read, content, options):
    panel = read(content, **options)
    assert panel.ratios == {"q": 3}
    np.testing.assert_array_equal(panel.frame["q"].to_numpy().reshape(4, 3)[:, 2], [1, 2, 3, 4])
    assert panel.frame["q"].count() == 4 and panel.frame["m"].count() == 11
    assert panel.series("q").index.equals(pd.period_range("2020Q1", periods=4, freq="Q"))


def test_a_stated_frequency_overrides_detection_but_not_the_data(read):
    content = monthly_rows(lambda p: p.quarter if p.month % 3 == 1 else "")
    assert read(content, frequencies={"q": "M"}).ratios == {}
    with pytest.raises(TorchfactorError, match=r"row 3, column 2.*second value"):
        read(content, frequencies={"m": "Q"})


def test_a_series_at_two_frequencies_keeps_the_higher_unless_asked(read):
    content = table(["2019", "2020", "2019 Q3", "2019 Q4", "2020 Q1"])
    assert read(content).frame["a"].tolist() == [20.5, 30.5, 40.5]
    assert "skipped yearly" in read(content).describe()
    assert read(content, frequency="Y").frame["a"].tolist() == [0.5, 10.5]


def test_half_years_stand_in_quarters(read):
    panel = read(table(["2019-S1", "2019-S2", "2020-S1"]))
    assert panel.ratios == {"a": 2}
    assert panel.series("a").index.astype(str).tolist() == ["2019Q2", "2019Q4", "2020Q2"]


def test_days_and_months_cannot_share_a_panel(read):
    content = "date,id,value" + "".join(f"¶2020-01-0{n},d,{n}¶2020-0{n}-01,m,{n}" for n in range(1, 8))
    with pytest.raises(TorchfactorError, match=r"'d' is daily and 'm' is monthly.*`series`"):
        read(content)
    assert read(content, series="m").frame.index.freqstr == "M"


MONTHLY = "date,a" + "".join(f"¶{month},1.5" for month in pd.period_range("2010-01", "2013-12", freq="M"))


@pytest.mark.parametrize("start", [201210, "2012M10", "2012.10", "2012:10", "2012 Q4", "10/2012", "Okt 2012"])
def test_a_sample_starts_at_a_period_spelt_as_files_spell_it(read, start):
    assert str(read(MONTHLY).transformed(start=start).frame.index[0]) == "2012-10"


@pytest.mark.parametrize("start", [2012.4, "2012.25", 20124, "01.02.2012", "01/02/2012"])
def test_an_ambiguous_start_is_refused(read, start):
    with pytest.raises(TorchfactorError, match="start must be a period such as"):
        read(MONTHLY).transformed(start=start)
