# What a run has learned, for `analysis.errors`: firstguess train train-errors --from-run DIR
kind: errors
out: errors.safetensors
