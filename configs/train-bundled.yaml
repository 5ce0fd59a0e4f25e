# The bundled forecast model, from simulated weather: firstguess train train-bundled
kind: forecast
simulate_days: 1460
hold_out_from: 2007-09-02
network: {sponge_hpa: 50, daily_cycle: true}
noise: 0.15
emphasis: {z: 3, msl: 8, q: 0.3, t2m: 0.3}
batch: 2
stages:
  - {updates: 2300, rollout: 1, learning_rate: 0.0025}
  - {updates: 100, rollout: 4, learning_rate: 0.0004}
