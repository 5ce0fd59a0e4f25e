# The bundled decoder, from simulated weather: firstguess train train-bundled-decoder
kind: decoder
out: decoder.safetensors
simulate_days: 430
grid: 2.5
batch: 2
cache_gb: 1
stages:
  - {updates: 500, learning_rate: 0.01}
