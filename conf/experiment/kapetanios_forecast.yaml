# @package _global_
defaults:
  - override /data: file
  - override /task: study
  - _self_

study:
  _target_: torchfactor.runs.studies.forecasts.kapetanios.uk_inflation
  target: CPI_ALL # like the paper's RPIX, it leaves out mortgage interest
  categories: # the paper's six and its numbers of factors; the assignment of UK-MD's series is model-labelled
    exchange: { factors: 2, series: [GBP_*, FTSE*, SP500, UK_focused_equity, VIX] }
    interest: { factors: 2, series: [BANK_RATE, LIBOR_3mth, BGS_*, MORT_FIXED_*] }
    money: { factors: 3, series: [M1, M2, M3, M4, CONS_CREDIT_*, TOT_LENDING_APP, TOT_HOUSE_APP] }
    prices: { factors: 4, series: [CPI*, RPI_*, PPI_*, OIL_PRICE] }
    activity:
      factors: 4
      series: [EMP*, UNEMP_*, CLAIMS*, "*WEEK*", AWE_*, VAC_*, IOP_*, IOS*, RSI, CAR_REGIS, RETAIL_*, EXP_*, IMP_*]
    surveys: { factors: 3, series: [BCI, CCI, CLI, EUR_UNC_INDEX] }
    all: { factors: 6, series: null }
  exercises: # first and last origin; the paper's two, each ten years later, and a longer one
    first: [2007Q4, 2010Q3]
    second: [2007Q2, 2011Q1]
    long: [2007Q4, 2019Q3]
  max_size: 4
  adf_lags: 1
  outliers: 6
  published: # Kapetanios (2002), section 5.1; per cent of the top 50, 100, 300, 625, 650, 3237 and 12950
    first:
      cva wins: [null, 99, null, 42.8, null, null, null]
      cva wins significantly: [0, 0, 0, 0, null, null, null]
      identity wins: [100, 100, 100, 100, 100, 100, null]
      identity wins significantly: [8, 5, 2.7, null, 1.2, null, null]
    second:
      cva wins: [null, 99, null, 44.7, null, null, null]
      identity wins: [null, 91, null, 98.6, null, null, null]
data:
  start: 1998-01
  end: 2019-12
