"""The choice of λ1 and λ2: where to look, and how to score a fit."""
