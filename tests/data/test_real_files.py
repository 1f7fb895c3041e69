"""Third-party files, each against a reading by pandas that is told its layout."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from torchfactor import TorchfactorError, read_panel


def plain(path, **options):
    return pd.read_csv(path, **{"index_col": 0, **options})


def fred(path):
    table = plain(path)
    return table[table.index.str.contains("/", na=False)]


def eurostat_wide(path):
    table = plain(path, sep="\t", dtype=str).rename(index=lambda key: key.split(",")[-1], columns=str.strip)
    return table.T.map(lambda cell: float(cell.split()[0].replace(":", "nan")))


def fhfa(path):
    table = plain(path, names=["state", "year", "quarter", "index"], index_col=None)
    table["date"] = table["year"].astype(str) + "Q" + table["quarter"].astype(str)
    return table.pivot(index="date", columns="state", values="index")


def sheet(path, name=0):
    table = pd.read_excel(path, name, index_col=0, engine="calamine")
    return table.loc[:, ~table.columns.str.startswith("Unnamed")]


def bundesbank(path):
    return plain(path, sep=";", decimal=",", skiprows=range(1, 9), na_values=".").iloc[:, :1]


def eurostat_long(path):
    return plain(path).pivot(index="TIME_PERIOD", columns="geo", values="OBS_VALUE")


FILES = {
    "coincident/kim_nelson_sw.csv": ("M", plain),
    "disaggregation/reference_y2q.csv": ("Q", plain),
    "disaggregation/swisspharma_a.csv": ("Y", plain),
    "disaggregation/swisspharma_m.csv": ("M", plain),
    "disaggregation/swisspharma_q.csv": ("Q", plain),
    "downloads/bundesbank_BBEX3_daily.csv": ("D", bundesbank),
    "downloads/destatis_gastgewerbe.csv": ("M", lambda path: plain(path, sep=";", decimal=",")),
    "downloads/ecb_portal_quarterly.csv": ("Q", lambda path: plain(path).drop(columns="TIME PERIOD")),
    "downloads/estat_irt_lt_mcby_m.tsv": ("M", eurostat_wide),
    "downloads/eurostat_sts_inpr_m_linear.csv": ("M", eurostat_long),
    "downloads/fred_USREC.csv": ("M", plain),
    "downloads/main_indicators_nace2.xlsx": ("M", lambda path: sheet(path, "MONTHLY")),
    "downloads/ons_abmi.csv": ("Q", lambda path: plain(path, header=1).filter(like=" Q", axis=0)),
    "euro/BM14_M.csv": ("M", plain),
    "euro/BM14_Q.csv": ("Q", plain),
    "euro/ec_industry_survey_monthly.csv": ("M", plain),
    "euro/eurostat_ip_manufacturing_by_country.csv": ("M", plain),
    "frbny/2016-12-16.xls": ("M", sheet),
    "frbny/2016-12-23.xls": ("M", sheet),
    "fred/USRECQ.csv": ("Q", plain),
    "fred/md_2019M09.csv": ("M", fred),
    "fred/md_2022M01.csv": ("M", fred),
    "fred/md_2022M03.csv": ("M", fred),
    "fred/qd_2020Q3.csv": ("Q", fred),
    "fred/qd_2022Q1.csv": ("Q", fred),
    "housing/fhfa_HPI_AT_state.csv": ("Q", fhfa),
    "uk/balanced_uk_md_2024.csv": ("M", lambda path: plain(path).set_index("Date")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_every_value_is_read_without_options(data_dir, name):
    frequency, reader = FILES[name]
    expected = reader(data_dir / name).astype(float)
    expected.index = pd.PeriodIndex([str(label).replace(" Q", "Q") for label in expected.index], freq=frequency)
    assert_frame_equal(read_panel(data_dir / name).frame, expected, rtol=1e-14, atol=0, check_names=False)


@pytest.mark.parametrize("name", ["fred/md_groups.csv", "euro/BM14_Models.csv", "frbny/Spec_US_example.xls"])
def test_tables_that_are_not_time_series_are_refused(data_dir, name):
    with pytest.raises(TorchfactorError):
        read_panel(data_dir / name)


@pytest.mark.slow
def test_fred_qd_has_its_known_gaps_and_outliers(data_dir):
    panel = read_panel(data_dir / "fred/qd_2020Q3.csv")
    kept, cleaned = (panel.transformed(start="1959Q3", end="2019Q4", outliers=rule).frame for rule in (None, 10))
    assert kept.shape == (242, 248)
    assert (kept.isna().sum().sum(), cleaned.isna().sum().sum()) == (2158, 2158 + 29)


def test_quarterly_series_in_a_monthly_sheet_grow_by_quarters(data_dir):
    panel = read_panel(data_dir / "frbny/2016-12-16.xls")
    assert panel.ratios == dict.fromkeys(["GDPC1", "ULCNFB", "A261RX1Q020SBEA"], 3)
    level, growth = panel.series("GDPC1"), panel.transformed({"GDPC1": "pca"}).series("GDPC1")
    np.testing.assert_allclose(growth["2016Q3"], 100 * ((level["2016Q3"] / level["2016Q2"]) ** 4 - 1))


@pytest.mark.slow
def test_monthly_and_quarterly_files_join(data_dir):
    panel = read_panel([data_dir / "euro/BM14_M.csv", data_dir / "euro/BM14_Q.csv"])
    assert panel.frame.shape == (357, 101) and len(panel.ratios) == 9
    np.testing.assert_array_equal(panel.series("gdp"), plain(data_dir / "euro/BM14_Q.csv")["gdp"])
