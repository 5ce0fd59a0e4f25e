# A small model from a season or more of reanalysis: firstguess train train-era5 --archive PATH
kind: forecast
network: {patch: 4, width: 48, depth: 3}
stages:
  - {updates: 500, rollout: 1, learning_rate: 0.004}
  - {updates: 50, rollout: 4, learning_rate: 0.001}
