"""The steps of a solve, an evaluation and an inference, without file output or display.

Start with `pipeline.py`. A function marked "Collective" must be called by every MPI rank.
"""
