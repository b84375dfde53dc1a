"""The ways to choose a beam's delays and weights: cosine, designed and adaptive."""
