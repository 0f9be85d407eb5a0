class Posterior: ...
def infer(problem, sites, readings, comm=None):
    raise NotImplementedError
def simulate(problem, sites, field, comm=None, *, seed=None):
    raise NotImplementedError
