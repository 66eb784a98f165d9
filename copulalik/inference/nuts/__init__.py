"""The No-U-Turn sampler, its warm-up and its checkpoints."""
