def solve(problem, comm=None, *, progress=None, stop=None, start=None, checkpoint=None):
    raise NotImplementedError
def evaluate(problem, selected, comm=None):
    raise NotImplementedError
