"""Which scheme serves a model."""

from fpsolver.models.base import JumpModel, Model
from fpsolver.schemes.contract import Scheme
from fpsolver.schemes.lattice import Lattice
from fpsolver.schemes.volumes.scheme import Volumes


def scheme_for(model: Model) -> Scheme:
    return Lattice(len(model.changes()[0])) if isinstance(model, JumpModel) else Volumes()
