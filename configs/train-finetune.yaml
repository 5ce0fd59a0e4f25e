# A run's model, tuned on its reanalysis. Give the run with --from-run, and the store with --archive.
kind: forecast
out: tuned.safetensors
batch: 1
# Forecasts of a single step learn the reanalysis's noise, and gain nothing.
stages:
  - {updates: 150, rollout: 4, learning_rate: 0.0004}
