"""The bridge that runs the models of `reference_r/` in R, through rpy2. R starts on first use."""
