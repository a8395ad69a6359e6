"""The whole public interface, which the package hands out as its own names."""

from fpsolver.allee import theory
from fpsolver.allee.comparison import compare
from fpsolver.allee.master import MasterEquation
from fpsolver.allee.model import Allee
from fpsolver.allee.population import Population
from fpsolver.allee.prefactor import prefactor
from fpsolver.analyses.committor import committor
from fpsolver.analyses.output import load
from fpsolver.analyses.passage import mean_first_passage
from fpsolver.analyses.plans import plan
from fpsolver.analyses.simulate import simulate
from fpsolver.analyses.solution import Solution
from fpsolver.analyses.solve import solve
from fpsolver.analyses.spectrum import spectrum
from fpsolver.analyses.stationary import stationary
from fpsolver.analyses.survival import survival
from fpsolver.errors import ConvergenceWarning, InputError, RangeError
from fpsolver.inference.designing import design
from fpsolver.inference.fitting import fit
from fpsolver.models import examples
from fpsolver.models.coloured import with_coloured_noise
from fpsolver.models.domain import Axis
from fpsolver.models.sde import SDE
from fpsolver.paths.instanton import Instanton, instanton
from fpsolver.refinement.plan import Plan
from fpsolver.sweeps.dataset import sweep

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
