"""The solver for models with an effect for each of many areas or levels.

The working coefficients are those of the dense terms, and then the sparse terms' contrasts.
"""
