# The bundled autoencoder, from simulated weather: firstguess train train-bundled-autoencoder
kind: autoencoder
simulate_days: 1460
hold_out_from: 2007-09-02
grid: 2.5
cache_gb: 1
stages:
  - {updates: 1200, learning_rate: 0.003}
