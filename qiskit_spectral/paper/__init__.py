"""The pipeline of the paper, which `preset="paper"` runs in place of the model. Private."""
