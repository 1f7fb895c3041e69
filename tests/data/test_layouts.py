"""Each way of writing a table gives the same panel, or an error that says where and what to do."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from torchfactor import TorchfactorError, TorchfactorWarning

nan = np.nan
CLEAN = "date,a,b¶2019-11,1.5,-2¶2019-12,,1234.5¶2020-01,3.25,4¶"
EXPECTED = pd.DataFrame({"a": [1.5, nan, 3.25], "b": [-2, 1234.5, 4]}, pd.period_range("2019-11", periods=3, freq="M"))

SAME = {
    "clean": CLEAN,
    "carriage returns": CLEAN.replace("¶", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": "date  a  b¶2019-11  1.5 -2¶2019-12 NA 1234.5¶2020-01 3.25   4",
    "spaces within cells": "id\tdate\tvalue¶a\t1 Nov 2019\t1,5¶a\t1 Jan 2020\t3,25¶b\t1 Nov 2019\t-2¶"
    "b\t1 Dec 2019\t1 234,5¶b\t1 Jan 2020\t4",
    "excel hint": "sep=;¶" + CLEAN.replace(",", ";"),
    "decimal commas": "Monat;a;b¶2019-11;1,5;-2¶2019-12;.;1.234,5¶2020-01;3,25;4",
    "quoted decimal commas": 'date,a,b¶2019-11,"1,5",-2¶2019-12,,"1 234,5"¶2020-01,"3,25",4',
    "thousands": 'date,a,b¶2019-11,1.5,\u22122¶2019-12,#N/A,"1,234.50"¶2020-01,325e-2,+4',
    "signs": "date,a,b¶2019-11,1.5%,2-¶2019-12,..,$1'234.5¶2020-01,3.25%,€ 4",
    "flags": "date,a,b¶2019-11,1.5 bp,-2*¶2019-12,: c,1234.5 (p)¶2020-01 p,3.25r,4¹",
    "flag columns": "date,a,a_flag,b,¶2019-11,1.5,,-2,e¶2019-12,,,1234.5,¶2020-01,3.25,,4,p",
    "titles": "Output, by month¶March 2020¶¶# a comment¶Source,ECB¶" + CLEAN,
    "comments": "```csv¶# 2024 edition¶" + CLEAN.replace("2020-01", "# 2019-12,7,7¶2020-01") + "# end¶```",
    "footers": CLEAN + "Total,4.75,1236.5¶¶1) Revised¶Source: ECB, 2020¶2024-05-01",
    "metadata": ",a,b¶Unit,%,bn¶Decimals,2,1¶Updated,2024-05-01,2024-05-02¶" + CLEAN[9:],
    "metadata first": "Title,Apples,Beans¶CDID,a,b¶Unit,m,m¶" + CLEAN[9:],
    "group names": "Details,Values,¶" + CLEAN,
    "empty rows and columns": ",date,,a,b,¶,,,,,¶,2019-11,,1.5,-2,¶¶,2019-12,,,1234.5,¶,2020-01,,3.25,4,¶,,,,,",
    "short rows": "date,b,a¶2019-11,-2,1.5¶2019-12,1234.5¶2020-01,4,3.25",
    "repeated header": CLEAN.replace("2020-01", "date,a,b¶2020-01"),
    "dates last": "Report¶a,b,when¶1.5,-2,2019-11¶,1234.5,2019-12¶3.25,4,2020-01",
    "newest first": "date,a,b¶2020-01,3.25,4¶2019-12,,1234.5¶2019-11,1.5,-2",
    "row numbers": ",date,a,b¶7,2019-11,1.5,-2¶9,2019-12,,1234.5¶12,2020-01,3.25,4",
    "named row numbers": "Lfd.,date,a,b¶1,2019-11,1.5,-2¶2,2019-12,,1234.5¶3,2020-01,3.25,4",
    "header without its corner": "a,b¶" + CLEAN[9:],
    "header without row numbers": '"date" "a" "b"¶"1" 2019-11 1.5 -2¶"2" 2019-12 NA 1234.5¶"3" 2020-01 3.25 4',
    "year and month": "year,month,a,b¶2019,11,1.5,-2¶2019,12,,1234.5¶2020,1,3.25,4",
    "year only once": ",,a,b¶2019,Nov,1.5,-2¶,Dec,,1234.5¶2020,Jan,3.25,4",
    "year, month and day": "year,month,day,a,b¶2019,11,30,1.5,-2¶2019,12,31,,1234.5¶2020,1,31,3.25,4",
    "spare calendar": "date,year,month,a,b¶2019-11,2019,11,1.5,-2¶2019-12,2019,12,,1234.5¶2020-01,2020,1,3.25,4",
    "across": "name,2019-11,2019-12,2020-01¶a,1.5,,3.25¶b,-2,1234.5,4",
    "across with surroundings": "Title¶¶no,name,unit,2019M11,,2019M12,2020M01¶Goods¶1,a,%,1.5,p,:,3.25¶"
    "2,b,%,-2,,1234.5,4¶Source: ECB",
    "across with labels last": "2020-01,2019-12,2019-11,name¶-,-,-,¶3.25,,1.5,a¶4,1234.5,-2,b",
    "across with two rows of dates": ",2019,,2020¶,Nov,Dec,Jan¶a,1.5,,3.25¶b,-2,1234.5,4",
    "across with packed labels": "freq,geo\\TIME_PERIOD\t2019-11 \t2019-12 \t2020-01¶M,a\t1.5 \t: \t3.25 p¶"
    "M,b\t-2\t1234.5\t4",
    "long": "date,series,value¶2019-11,a,1.5¶2019-11,b,-2¶2019-12,b,1234.5¶2020-01,a,3.25¶2020-01,b,4",
    "long without names": "a,2019,11,1.5¶a,2019,12,¶a,2020,1,3.25¶b,2019,11,-2¶b,2019,12,1234.5¶b,2020,1,4",
    "long with attributes": "LAST UPDATE,unit,geo,label,TIME_PERIOD,OBS_VALUE,OBS_STATUS,DECIMALS¶"
    "1/5/24,I,a,Aa,2019-11,1.5,A,2¶1/5/24,I,a,Aa,2020-01,3.25,P,2¶1/5/24,I,b,Bb,2019-11,-2,A,1¶"
    "1/5/24,I,b,Bb,2019-12,1234.5,A,1¶1/5/24,I,b,Bb,2020-01,4,A,1",
}


@pytest.mark.parametrize("kind", SAME)
def test_a_layout_gives_the_clean_panel(read, kind):
    frame = read(SAME[kind]).frame
    assert_frame_equal(frame.sort_index(axis=1), EXPECTED, check_exact=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings_need_no_option(read, encoding):
    content = CLEAN.replace("¶", "\r\n").replace(",a,", ",Pre\u0301t 产,").encode(encoding)
    assert_frame_equal(read(content).frame, EXPECTED.rename(columns={"a": "Prét 产"}))


def test_a_code_page_is_never_guessed_silently(read):
    text = CLEAN.replace("¶", "\n")
    with pytest.warns(TorchfactorWarning, match="cp1252.*`encoding`"):
        assert read(text.replace(",a,", ",Größe €,").encode("cp1252")).frame.columns[0] == "Größe €"
    russian = text.replace(",a,", ",Выпуск,").encode("cp1251")
    with pytest.raises(TorchfactorError, match=r"row 1.*`encoding`"):
        read(russian)
    assert read(russian, encoding="cp1251").frame.columns[0] == "Выпуск"


UNDATED = {
    "names": "a,b¶1.5,-2¶,1234.5¶3.25,4",
    "row numbers": ",a,b¶0,1.5,-2¶1,,1234.5¶2,3.25,4",
    "steps, newest first": "t,a,b¶13,3.25,4¶12,,1234.5¶11,1.5,-2",
    "no names": "1.5,-2¶,1234.5¶3.25,4",
    "numbers for names": "0,1¶1.5,-2¶,1234.5¶3.25,4",
    "savetxt": "# a b¶1.5e+00 -2.0e+00¶nan 1.2345e+03¶3.25e+00 4.0e+00",
    "surroundings": "Simulated¶a,b¶%,bn¶1.5,-2¶,1234.5¶3.25,4¶Source: us",
    "long": "id,t,y¶7,1,1.5¶7,3,3.25¶9,1,-2¶9,2,1234.5¶9,3,4",
}


@pytest.mark.parametrize("kind", UNDATED)
def test_a_table_without_dates_is_numbered_from_zero(read, kind):
    frame = read(UNDATED[kind]).frame
    np.testing.assert_array_equal(frame, EXPECTED)
    assert frame.index.equals(pd.RangeIndex(3))


def test_without_dates_a_row_of_missing_values_is_a_period(read):
    assert read("a,b¶NA,NA¶1.5,2¶,¶¶3.5,4¶").frame["a"].isna().tolist() == [True, False, True, False]
    assert read("x¶1,5¶¶2,5".replace(",", ".")).frame["x"].isna().tolist() == [False, True, False]


FAULTS = {
    "stray text": (CLEAN.replace("3.25", "about 3"), r"row 4, column 2: 'about 3' under 'a'"),
    "stray text in the first row": ("a,b¶oops,2.5¶1.5,3¶2.5,4", r"row 2, column 1: 'oops'"),
    "stray text in the last row": ("a,b¶1.5,3¶2.5,4¶oops,2.5", r"row 4, column 1: 'oops'"),
    "stray text across": (SAME["across"].replace("1234.5", "?!"), r"row 3, column 3"),
    "stray text in a long table": (SAME["long"].replace("3.25", "high"), r"row 5, column 3"),
    "magnitudes": ("date,a,b¶2020,5 bn,1¶2021,6 bn,2", r"row 2, column 2: '5 bn'"),
    "brackets": (CLEAN.replace("-2", "(2)"), r"row 2, column 3.*negative"),
    "infinity": (CLEAN.replace("-2", "inf"), r"row 2, column 3"),
    "overflow": (CLEAN.replace("-2", "1e999"), r"row 2, column 3.*not a number"),
    "two decimal marks": ("date;a¶2020;1.5¶2021;2,5¶2022;3.5", r"row 3, column 2.*decimal"),
    "unquoted thousands": (CLEAN.replace("1234", "1,234"), r"row 3, column 4.*no name"),
    "unquoted decimal commas": ("when,a¶2020,1,5¶2021,2,5¶2022,3,25", r"row 2, column 3.*no name"),
    "duplicate date": (CLEAN + "2019-12,1,2", r"row 5, column 1.*duplicate.*row 3"),
    "duplicate period": ("d,a¶2020-01-01,1¶2020-02-01,2¶2020-03-01,3¶2020-03-31,4", r"row 5.*duplicate.*row 4"),
    "duplicate date with a note": (
        "date,a,why¶" + "".join(f"{2000 + y},{y}.5,final¶" for y in range(12)) + "2011,7,first",
        r"row 14, column 1.*duplicate",
    ),
    "duplicate in a long table": (SAME["long"] + "¶2019-11,b,5", r"row 7, column 1.*'b'.*duplicate.*row 3"),
    "misspelt label": (SAME["long"].replace("2020-01,a", "2020-01,A."), r"row 5, column 2: 'A.' is spelt 'a' in row 2"),
    "empty dates": ("date,a¶,1.5¶,2.5", r"row 2, column 1.*not a date"),
    "duplicate name": (CLEAN.replace(",b", ",a"), r"row 1, column 3.*'a'.*duplicate.*column 2"),
    "duplicate name across": (SAME["across"].replace("¶b", "¶a"), r"row 3, column 1.*duplicate.*row 2"),
    "impossible last date": (CLEAN + "2020-13,1,2", r"row 5, column 1: '2020-13' is not a date"),
    "impossible first date": (CLEAN.replace("2019-11", "2019-1l"), r"row 2, column 1.*not a date"),
    "impossible date across": (SAME["across"].replace("2019-11", "2019-1l"), r"row 1, column 2.*not a date"),
    "missing date": (CLEAN.replace("2019-12", ""), r"row 3, column 1: the date is missing"),
    "missing first date": (CLEAN.replace("2019-11", ""), r"row 2, column 1: the date is missing"),
    "slip in a year": (CLEAN + "2202-02,1,2", r"row 5, column 1.*from the others"),
    "unknown dates": ("when,a¶spring,1¶summer,2¶autumn,3", r"row 2, column 1.*`dates`"),
    "second table": (CLEAN + "date,cars,vans¶2020-02,1,2", r"row 5.*second table"),
    "open quote": ('date,a,note¶2020,1,"so¶2021,2,x¶2022,3,y', r"row 2: a quote"),
    "gaps between spaces": ("date a b¶2020 1.5 2¶2021 3¶2022 4.5 5", r"row 3.*cells between spaces"),
    "bad code": ("date,a¶Transform:,9¶2020,1¶2021,2", r"row 2, column 2.*1 to 7"),
    "footer only": ("a b¶NA¶1.5 Total", "row 2"),
    "empty": ("", "is empty"),
    "names only": ("date,a,b", "no rows of numbers"),
    "web page": ("<!DOCTYPE html>¶<html><body>Not found</body></html>", "HTML"),
    "binary": (bytes(range(128)) * 9, "neither text nor"),
}


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_is_named_with_its_place(read, kind):
    content, message = FAULTS[kind]
    with pytest.raises(TorchfactorError, match=message):
        read(content)


AMBIGUOUS = [
    ("date;a¶2020;1.234¶2021;987", {"decimal": ","}, [[1234], [987]]),
    ("date;a¶2020;1,234¶2021;2,345", {"decimal": "comma"}, [[1.234], [2.345]]),
    ('date,a¶2020,"1,234"¶2021,987', {"decimal": "."}, [[1234], [987]]),
    ("date,a¶2020,-999¶2021,1.5", {"missing": [-999]}, [[nan], [1.5]]),
    ("date,a¶2020,-999¶2021,1.5", {"missing": []}, [[-999], [1.5]]),
    ("date,a¶2020,secret¶2021,1.5¶2022,2", {"missing": "secret"}, [[nan], [1.5], [2]]),
    ("date,a,b¶2020,oops,1¶2021,1.5,2¶2022,2,3", {"drop": "a"}, [[1], [2], [3]]),
    ("3,6,12¶1.5,2.5,3.5¶4.5,5.5,6.5", {"header": 1}, [[1.5, 2.5, 3.5], [4.5, 5.5, 6.5]]),
    ("3,6,12¶1.5,2.5,3.5", {"header": False}, [[3, 6, 12], [1.5, 2.5, 3.5]]),
    ("a,1.5,2.5,3.5¶b,4.5,5.5,6.5", {"layout": "across"}, [[1.5, 4.5], [2.5, 5.5], [3.5, 6.5]]),
    ("when,a¶spring,1¶summer,5¶autumn,3", {"dates": False}, [[1], [5], [3]]),
    (",2001,2002,2003¶1990,1,2,3¶1991,4,5,6¶1992,7,8,9", {"layout": "down"}, [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
    ("date,plant,y¶2020,7,1.5¶2020,9,2.5¶2021,7,3.5¶2021,9,4.5", {"keys": "plant"}, [[1.5, 2.5], [3.5, 4.5]]),
    ("date~a¶2020~1.5¶2021~2.5", {"separator": "~"}, [[1.5], [2.5]]),
]


@pytest.mark.parametrize(("content", "options", "values"), AMBIGUOUS)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, options, values):
    with pytest.raises(TorchfactorError, match=f"`{next(iter(options))}`"):
        read(content)
    np.testing.assert_array_equal(read(content, **options).frame, values)


def test_a_long_table_with_several_keys_and_values_joins_their_names(read):
    rows = [f"{geo},{item},{year},{year - 2019.5},9" for geo in ("NA", "ZA") for item in "xy" for year in (2020, 2021)]
    content = "¶".join(["geo,item,year,real,nominal", *rows])
    assert list(read(content).frame)[:3] == ["NA.x.real", "NA.x.nominal", "NA.y.real"]
    assert read(content, values="real", series="ZA.*").frame.to_dict("list") == {"ZA.x": [0.5, 1.5], "ZA.y": [0.5, 1.5]}


def test_series_that_never_share_a_date_are_not_spliced(read):
    frame = read("geo,unit,year,value¶AT,I15,2019,1¶AT,I15,2020,2¶AT,I21,2021,3¶AT,I21,2022,4").frame
    assert frame.count().to_dict() == {"I15": 2, "I21": 2}


def test_names_under_group_names_are_joined_only_if_they_repeat(read):
    frame = read(",DE,,FR,¶date,gdp,cpi,gdp,cpi¶2020,1,2,3,4¶2021,5,6,7,8").frame
    assert frame.iloc[0].to_dict() == {"DE.gdp": 1, "DE.cpi": 2, "FR.gdp": 3, "FR.cpi": 4}


def test_series_that_resemble_dates_or_row_numbers_stay(read):
    frame = read("date,starts,trend,x¶2020Q1,1990,1,0¶2020Q2,2011,2,1¶2020Q3,1874,3,0").frame
    assert list(frame) == ["starts", "trend", "x"]
    assert read("starts,x¶1990,0.5¶2011,1.5¶1874,2.5¶1502,1").frame.shape == (4, 2)


def test_numbers_under_an_unknown_label_are_not_skipped_silently(read):
    for content in (CLEAN + "latest,1,2", CLEAN.replace("¶", "¶before,1,2¶", 1)):
        with pytest.warns(TorchfactorWarning, match=r"row [25] holds numbers"):
            assert_frame_equal(read(content).frame, EXPECTED)


def test_a_row_of_totals_across_is_kept_with_a_warning(read):
    with pytest.warns(TorchfactorWarning, match="'Total' is the sum"):
        assert list(read(SAME["across"] + "¶Total,-0.5,1234.5,7.25").frame) == ["a", "b", "Total"]


def test_a_label_that_changes_once_does_not_make_a_wide_table_long(read):
    assert list(read("year,name,a,b¶2018,Al,1,2¶2019,Al,2,3¶2020,Bo,2,3¶2021,Bo,2,3").frame) == ["a", "b"]


def test_a_sparse_series_in_a_long_table_takes_the_frequency_of_the_others(read):
    rows = [f"¶{day.date()},a,1" for day in pd.date_range("2020", periods=6, freq="QS")]
    panel = read("date,id,value" + "".join(rows) + "¶2020-04-01,b,2¶2020-01-01,c,3¶2020-07-01,c,4¶2021-01-01,c,5")
    assert panel.frame.index.freqstr == "Q-DEC" and not panel.ratios
    assert panel.frame["c"].dropna().index.astype(str).tolist() == ["2020Q1", "2020Q3", "2021Q1"]


def test_the_description_is_one_line_that_says_what_was_dropped(read):
    text = read("date,a,b,note¶2020Q1,1.5 p,:,ok¶2020Q3,2,3,ok¶Total,3.5,3").describe()
    assert "\n" not in text
    assert text.startswith("données 1.csv: 2 series x 3 periods (quarterly, 2020Q1 to 2020Q3), 3 missing cells")
    assert all(part in text for part in ("'note'", "'Total'", "':' as missing", "1 skipped period", "flags"))


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"separator": ",,"},
        {"encoding": "klingon"},
        {"layout": "wide-ish"},
        {"header": -1},
        {"dates": "day"},
        {"date_order": "myd"},
        {"frequency": "hourly"},
        {"frequencies": {"c": "Q"}},
        {"series": ["c"]},
        {"drop": "c"},
        {"min_observed": -1},
    ],
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(TorchfactorError, match=next(iter(options))):
        read(CLEAN, **options)


@pytest.mark.parametrize("header", ["date,a,date,b", ",a,,b", "Date,a,Dates,b"])
@pytest.mark.parametrize(
    "dates", [("2020-01", "2020-02", "2020-03", "2020-04"), ("2017", "2018", "2019", "2020")], ids=["months", "years"]
)
def test_tables_side_by_side_do_not_share_their_dates(read, header, dates):
    def table(shift):
        return header + "".join(f"¶{dates[k]},{k}.5,{dates[k + shift]},{k + 7}.5" for k in range(3))

    with pytest.raises(TorchfactorError, match=r"row 2, column 3: .* side by side"):
        read(table(1))
    assert read(table(1), dates=3, values=4).frame["b"].index.astype(str).tolist() == list(dates[1:])
    assert read(table(1), series="a").frame["a"].index.astype(str).tolist() == list(dates[:3])
    assert read(table(0)).frame["b"].tolist() == [7.5, 8.5, 9.5]


def test_dates_of_publication_are_no_second_table(read):
    text = "date,a,released,b¶2020-01,1.5,2020-02-14,2.5¶2020-02,1.6,2020-03-13,2.6¶2020-03,1.7,2020-04-15,2.7"
    assert list(read(text).frame) == ["a", "b"]


def test_a_name_with_a_space_does_not_shift_the_names_of_a_spaced_table(read):
    rows = "¶2020-01 1.5 2.5¶2020-02 1.6 2.6¶2020-03 1.7 2.7"
    with pytest.raises(TorchfactorError, match=r"row 1, column 4: .* quotes"):
        read("date real gdp cpi" + rows)
    assert list(read('date "real gdp" cpi' + rows).frame) == ["real gdp", "cpi"]
