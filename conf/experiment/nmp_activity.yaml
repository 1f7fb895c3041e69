# @package _global_
defaults:
  - /model@study.models.three_levels: hierarchical
  - /model@study.models.four_levels: hierarchical
  - override /data: file
  - override /task: study
  - _self_

data: # the paper's 191 months
  start: 1992-04
  end: 2008-02
study:
  _target_: torchfactor.runs.studies.hierarchical.activity
  groups: fred/md_groups.csv
  release: Labor Market
  models:
    three_levels:
      <<: &paper { leader_rule: first, start: components, prior_loading_var: 1.0, prior_dof: 4.0, prior_scale: 0.01 }
      blocks: groups
      leaders:
        Output and Income: [IPMANSICS, IPNCONGD]
        Labor Market: [PAYEMS, UNRATE]
        Housing: [HOUST, PERMITMW]
        "Consumption, orders, and inventories": [CMRMTSPLx, BUSINVx]
        Money and credit: [M2SL, TOTRESNS]
        Interest and exchange rates: [GS1, T10YFFM]
        Prices: [CPIAUCSL, WPSFD49207]
        Stock market: [S&P 500, VXOCLSx]
      n_block_factors: 2
      loading_lags: 2
      thin: 200 # four times the paper's sweeps: a few loadings change modes rarely
    four_levels:
      <<: *paper
      blocks:
        output:
          products: [IPFPNSS, IPFINAL, IPCONGD, IPDCONGD, IPNCONGD, IPBUSEQ, IPB51222S, IPFUELS]
          industries: [INDPRO, IPMAT, IPDMAT, IPNMAT, IPMANSICS, CUMFNS]
        labour:
          establishments:
            [PAYEMS, USGOOD, CES1021000001, USCONS, MANEMP, DMANEMP, NDMANEMP, SRVPRD, USTPU, USWTRADE, USTRADE,
             USFIRE, USGOVT, CES0600000007, AWOTMAN, AWHMAN]
          households: [CLF16OV, CE16OV, UNRATE, UEMPMEAN, UEMPLT5, UEMP5TO14, UEMP15OV, UEMP15T26, UEMP27OV]
        demand:
          sales: [DPCERA3M086SBEA, CMRMTSPLx, RETAILx, ISRATIOx, UMCSENTx]
          orders: [ACOGNO, AMDMNOx, ANDENOx, AMDMUOx, BUSINVx]
      leaders:
        output: industries
        industries: IPMANSICS
        households: UEMP15OV
        sales: CMRMTSPLx
        orders: AMDMNOx
      loading_lags: 2
      thin: 200
