"""The benchmark, which times spplus beside mgcv on the same data in the same run.

Run it with `python -m validation.benchmark`.
"""
