# Error statistics for `analysis.errors`, from an archive or, with --from-run, from a run.
kind: errors
out: errors.safetensors
