# Weights for latent-ensf and vae-3dvar: firstguess train train-autoencoder --archive PATH
kind: autoencoder
out: latent.safetensors
stages:
  - {updates: 1200, learning_rate: 0.003}
