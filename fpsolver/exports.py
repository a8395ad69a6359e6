"""The whole public interface, which the package hands out as its own names."""

from fpsolver import theory
from fpsolver.analyses.committor import committor
from fpsolver.analyses.instanton import Instanton, instanton
from fpsolver.analyses.ladder import Plan
from fpsolver.analyses.passage import mean_first_passage
from fpsolver.analyses.prefactor import prefactor
from fpsolver.analyses.simulate import simulate
from fpsolver.analyses.solution import Solution
from fpsolver.analyses.solve import plan, solve
from fpsolver.analyses.spectrum import spectrum
from fpsolver.analyses.stationary import stationary
from fpsolver.analyses.survival import survival
from fpsolver.errors import ConvergenceWarning, InputError, RangeError
from fpsolver.models import examples
from fpsolver.models.allee import Allee
from fpsolver.models.coloured import with_coloured_noise
from fpsolver.models.domain import Axis
from fpsolver.models.master import MasterEquation
from fpsolver.models.population import Population
from fpsolver.models.sde import SDE
from fpsolver.output import load
from fpsolver.output.sweeps import sweep
from fpsolver.studies.designing import design
from fpsolver.studies.fitting import fit
from fpsolver.theory.comparison import compare

__all__ = [
    "SDE",
    "Allee",
    "Axis",
    "ConvergenceWarning",
    "InputError",
    "Instanton",
    "MasterEquation",
    "Plan",
    "Population",
    "RangeError",
    "Solution",
    "committor",
    "compare",
    "design",
    "examples",
    "fit",
    "instanton",
    "load",
    "mean_first_passage",
    "plan",
    "prefactor",
    "simulate",
    "solve",
    "spectrum",
    "stationary",
    "survival",
    "sweep",
    "theory",
    "with_coloured_noise",
]
