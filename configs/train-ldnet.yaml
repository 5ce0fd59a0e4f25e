# Weights for ld-ensf: firstguess train train-ldnet --archive PATH --set stations=REPORTS
kind: ldnet
out: latent.safetensors
noise: 0.1
batch: 16
stages:
  - {updates: 300, learning_rate: 0.003}  # dynamics and reconstruction
  - {updates: 1000, learning_rate: 0.003}  # the observation encoder
