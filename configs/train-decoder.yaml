# The weights for `analysis.decoder`, from an archive or, with --from-run, from a run.
kind: decoder
out: decoder.safetensors
batch: 2
cache_gb: 1
stages:
  - {updates: 500, learning_rate: 0.01}
