"""Solve many random problems and check each densely: python tests/stress.py [FIRST] [LAST]."""

import faulthandler
import re
import sys
import time
import traceback
import warnings
from collections import Counter

from support.random_problems import faults, random_problem, refusal_faults

import paroed

HANG_SECONDS = 120


def outcome(seed):
    problem = random_problem(seed)
    try:
        with warnings.catch_warnings(action="error"):
            result = paroed.solve(problem)
    except paroed.InputError as error:
        wrong = refusal_faults(problem, error)
        return (
            ("wrong", wrong) if wrong else ("refused: " + re.sub(r"\d+", "N", str(error))[:36], [])
        )
    except Exception:
        return "crashed", traceback.format_exc().splitlines()[-5:]
    if wrong := faults(problem, result, undecided := []):
        return "wrong", wrong
    if undecided:
        return "optimal, but the last bits of F decide the dense gap", undecided
    return result.status, [] if result.status == "optimal" else [f"gap {result.relaxed.gap:.1e}"]


def main(first=0, last=2400):
    counts = Counter()
    for seed in range(first, last):
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        started = time.process_time()
        verdict, details = outcome(seed)
        counts[verdict] += 1
        if details or time.process_time() - started > 5:
            problem = random_problem(seed)
            kind = f"{type(problem.model).__name__} {problem.model.site_count} {problem.criterion}"
            took = f"{time.process_time() - started:.1f} s"
            print(f"seed {seed} ({kind}, {took}): {verdict}", *details, flush=True)
    for verdict, count in counts.most_common():
        print(f"{count:6} {verdict}")
    solved = counts["optimal"] + counts["not-certified"]
    return bool(counts["wrong"] or counts["crashed"] or counts["optimal"] < 0.995 * solved)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
